"""A feasible point of a large model, at a small share of the relaxation's cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxcard.model.solution import Solution
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Stop
from cvxcard.search.starts.first_supports import known_supports, support_near
from cvxcard.subproblems.simplex import Simplex, linear_solver
from cvxcard.subproblems.support import Point, solve_on_support
from cvxcard.utilities.arrays import Floats, Ints, padded

_LARGE = 30_000  # matrix entries; below this the relaxation itself comes soon enough
_PIVOTS = 2000  # beyond one for each row; a vertex that needs more is no longer cheap
_NO_TIME = 0.2  # of a time limit; after a failed solve, less than this allows no other
_TIME = 0.4  # of a time limit, which leaves the search a chance if no vertex serves


def offer_first_point(run: Run) -> None:
    """Solve on the support of a vertex of the linear constraints.

    With no cost to follow, the simplex method moves only the few columns that feasibility needs,
    so the support is small and the solve on it cheap.
    """
    model = run.model
    blocks = sum(cone.size**2 for cone in model.program.cones if cone.kind == "semidefinite")
    if run.best or model.program.entries + blocks < _LARGE:
        return
    for support in known_supports(run):
        run.offer(support)
    solver = linear_solver(run.solver)
    if not run.best and solver.is_exact and not len(model.rules.most) and model.smooth is None:
        # Without a limit any solution will do, and the relaxation's is as cheap as any.
        if (vertex := relax(run, solver=solver)).solved:
            # An entry short of its minimum size goes up to it, as others may rest on it.
            distance = model.rules.distances(vertex.z) / model.negligible
            distance[0, (distance[0] > 1) & model.rules.present[1:].any(axis=0)] = np.inf
            support = np.argmin(distance.clip(min=1), axis=0)
            known = vertex if np.all(distance.min(axis=0) <= 1) else None
            run.keep(solve_on_support(model, solver, support, known=known))
    elif not run.best:
        z = _near_zero(run)
        z = padded(z, model.program.size)
        if run.offer(support := support_near(model, z)).solution.status == "failed":
            _keep_unsolved(run, support, z)
    run.record_best()
    run.check_time(grace=True)


def _keep_unsolved(run: Run, support: Ints, z: Floats) -> None:
    """With no time for even one solve, z itself is left for the final check to judge and price."""
    program = run.model.program
    if run.seconds_left() <= _NO_TIME * (run.deadline - run.started) < np.inf:
        sizes = (len(program.row_lower), len(program.cone_offset), program.size)
        duals = (np.full(size, np.nan) for size in sizes)
        run.keep(Point(support, Solution("solved", np.inf, -np.inf, z, *duals), np.inf))
        raise Stop


def _near_zero(run: Run) -> Floats:
    """A point that meets the linear rows, with most counted columns at zero."""
    program, rules = run.model.without_smooth_terms, run.model.rules
    lower, upper = rules.relaxed_bounds(program)
    z = np.clip(0.0, lower, upper)
    z[rules.columns] = rules.zero_values()
    if program.violation(z) <= 0:
        return z
    flat = replace(program.without_cost(), units=program.scaling)
    solver = Simplex(flat, run.deadline, _PIVOTS + len(program.row_lower))
    # The simplex method leaves a column at a bound, so it first gets zero as a bound.
    above_zero = lower.copy()
    above_zero[rules.columns] = z[rules.columns]
    with solver.hurried(_TIME):
        vertex = solver.solve(above_zero, upper)
        vertex = vertex if vertex.solved else solver.solve(lower, upper)
    return vertex.z if vertex.solved else z
