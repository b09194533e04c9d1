"""The bound that every result carries: the model without its sparsity rules."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.counting import too_few_entries
from cvxcard.run import Run
from cvxcard.subproblems.active_set import solve_active_set
from cvxcard.subproblems.solution import FAILED, INFEASIBLE, Solution
from cvxcard.subproblems.support import solve_accurately

_ROUNDS = 25
_DENSE_SIZE = 450
_SMALL = 1e5  # entries: a solver is asked even for a cheap bound, if there would be none


def bound_by_rules(run: Run) -> None:
    """The bound that takes no solve. It also proves the plainest cases of infeasibility."""
    model = run.model
    rules, program = model.rules, model.program
    if rules.contradictory(rules.present) or np.any(program.lower > program.upper):
        run.bound = np.inf
    else:
        run.raise_bound(model.floor + rules.least_price(rules.present))


def relax(run: Run, cheaply: bool = False) -> Solution:
    """Solve the relaxation, once, and raise the run's bound by it.

    With `cheaply`, a quadratic model that has a point gets only a few small dense solves from it.
    They often reach the relaxation, and give a true bound if they do not.
    """
    if run.relaxation is not None and (cheaply or run.relaxation.status != "failed"):
        return run.relaxation
    model, best = run.model, run.best
    rules, program = model.rules, model.program
    lower, upper = rules.hull(rules.present, program.lower, program.upper)
    solution = (
        INFEASIBLE if np.any(lower > upper) or (not best and too_few_entries(model)) else FAILED
    )
    if solution is FAILED and best and not program.cones and program.hessian.diagonal.any():
        near = run.neighbour.relaxation if run.neighbour else None
        guess = near.guess if near and near.solved else best.solution.guess
        solution = solve_active_set(
            program, lower, upper, guess, rounds=_ROUNDS, largest=_DENSE_SIZE, deadline=run.deadline
        )
        cheaply &= solution.bound > model.floor or program.entries > _SMALL
    elif solution is FAILED:
        cheaply = False
    if solution.status == "failed" and not cheaply and run.seconds_left() > 0:
        solution = solve_accurately(run.solver, lower, upper)
    if not (best and solution.status == "infeasible"):
        run.raise_bound(solution.bound + rules.least_price(rules.present))
    run.relaxation = solution
    return solution
