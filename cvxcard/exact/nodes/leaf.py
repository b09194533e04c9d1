"""The leaf of every tree: one support, bounded by a convex solve."""

from __future__ import annotations

import math

from cvxcard.running.run import Run
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import polished, solve_on_support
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
    price, solution = rules.price(support), run.solver.solve(lower, upper)
    if solution.solved and solution.bound + price < run.cutoff:
        solution = polished(run.solver, solution, lower, upper)
    if solution.bound == -math.inf and solution.status != "unbounded":
        # One support without a bound spoils the proof. Clarabel stalls less with shorter steps.
        careful = ConvexSolver(program, _CAREFUL, run.solver.deadline).solve(lower, upper)
        solution = careful if careful.bound > -math.inf else solution
    if solution.value + price < run.cost:
        run.keep(solve_on_support(model, run.solver, support, whole=whole, known=solution))
    return solution.bound + price
