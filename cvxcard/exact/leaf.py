"""The leaf of every tree: one support, bounded by a convex solve."""

from __future__ import annotations

import math

from cvxcard.running.run import Run
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import solve_accurately
from cvxcard.utilities.arrays import Floats, Ints

_CAREFUL = SolverChoice(None, {"max_step_fraction": 0.8})


def bound_on_support(run: Run, support: Ints, whole: Floats | None = None) -> float:
    """A bound on the cost of every point of one support. A better point there is kept."""
    model = run.model
    rules, program = model.rules, model.program
    if not rules.allows(support):
        return math.inf
    lower, upper = rules.bounds(support, program.lower, program.upper)
    if whole is not None:
        lower[model.integer] = upper[model.integer] = whole[model.integer]
    solution = solve_accurately(run.solver, lower, upper)
    if solution.bound == -math.inf and solution.status != "unbounded":
        # One support without a bound spoils the proof. Clarabel stalls less with shorter steps.
        careful = ConvexSolver(program, _CAREFUL, run.solver.deadline).solve(lower, upper)
        solution = careful if careful.bound > -math.inf else solution
    price = rules.price(support)
    if solution.value + price < run.cost:
        run.offer(support, solution.guess if solution.solved else None, whole)
    return solution.bound + price
