"""The bound that every result carries: the model without its sparsity rules."""

from __future__ import annotations

import numpy as np

from cvxcard.model.solution import FAILED, INFEASIBLE, Solution
from cvxcard.running.counting import too_few_entries
from cvxcard.running.run import Run
from cvxcard.subproblems.active_set import solve_active_set
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import solve_accurately

_ROUNDS = 25  # of the active-set method, which frees half as many columns again in each
_DENSE_SIZE = 450  # free columns and rows; beyond it dense solves are no longer cheap
_SMALL = 1e5  # entries: a solver is asked even for a cheap bound, if there would be none


def bound_by_rules(run: Run) -> None:
    """The bound that takes no solve. It also proves the plainest cases of infeasibility."""
    model = run.model
    rules, program = model.rules, model.program
    if rules.is_contradictory or np.any(program.lower > program.upper):
        run.bound = np.inf
    else:
        run.raise_bound(model.floor + rules.lowest_price)


def relax(run: Run, cheaply: bool = False, solver: ConvexSolver | None = None) -> Solution:
    """Solve the relaxation, once, and raise the run's bound by it.

    With `cheaply`, a quadratic model that has a point gets only a few small dense solves from it.
    They often reach the relaxation, and give a true bound if they do not.
    """
    if run.relaxation is not None and (cheaply or run.relaxation.status != "failed"):
        return run.relaxation
    shared = run.neighbour.own_relaxation if run.neighbour else None
    solution = shared if shared and shared.solved else _solve_relaxed(run, cheaply, solver)
    if not (run.best and solution.status == "infeasible"):
        run.raise_bound(solution.bound + run.model.rules.lowest_price, certified=True)
    run.relaxation = solution
    return solution


def _solve_relaxed(run: Run, cheaply: bool, solver: ConvexSolver | None) -> Solution:
    model, program, rules = run.model, run.model.program, run.model.rules
    lower, upper = rules.relaxed_bounds(program)
    near = run.neighbour.relaxation if run.neighbour else None
    start = run.best.solution if run.best else None
    if near and near.solved:
        start = near
    if np.any(lower > upper) or (start is None and too_few_entries(model)):
        return INFEASIBLE
    if start is not None and not program.cones and program.has_quadratic_cost:
        solution = solve_active_set(
            program,
            lower,
            upper,
            start.guess,
            rounds=_ROUNDS,
            bounding=True,
            largest=_DENSE_SIZE,
            deadline=run.deadline,
        )
        enough = cheaply and (solution.bound > model.floor or program.entries > _SMALL)
        if solution.solved or enough or run.seconds_left() <= 0:
            return solution
    if run.seconds_left() <= 0:
        return FAILED
    return solve_accurately(solver or run.solver, lower, upper)
