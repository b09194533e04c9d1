"""What can be proven over sets that are not convex."""

from __future__ import annotations

import numpy as np

from cvxcard.bridge.set_forms import with_form
from cvxcard.model.model import Membership
from cvxcard.model.solution import Solution
from cvxcard.running.run import Run
from cvxcard.sets import Annulus, Assignment, Choose, Levels, LowRank, Orthogonal, SparseBox
from cvxcard.sets.guarded import Hull, projection
from cvxcard.subproblems.support import solve_accurately, solve_on_support
from cvxcard.utilities.arrays import Floats

# A user's projection may be only nearly the nearest point, so no proof rests on it.
_EXACT = (Annulus, Assignment, Choose, Levels, LowRank, Orthogonal, SparseBox)
_ALIKE = 1e-12  # curvatures that differ by a smaller share differ by rounding


def solve_by_one_projection(run: Run) -> bool:
    """If the cost is the distance from a point and one set is all there is, project that point."""
    model, program = run.model, run.model.program
    if len(model.sets) > 1 or model.rules.size or program.cones or len(program.row_lower):
        return False
    (columns, the_set), curvature = model.sets[0], program.hessian.diagonal
    if columns.size != program.size or program.hessian.terms:
        return False
    if not np.ptp(curvature) < _ALIKE * curvature.max():
        return False
    z = np.empty(program.size)
    z[columns] = projection(the_set, (-program.linear / curvature)[columns])
    if np.any(z < program.lower) or np.any(z > program.upper):
        return False
    if type(the_set) in _EXACT:
        run.raise_bound(program.cost(z))
    none = np.zeros(0)
    known = Solution("solved", program.cost(z), -np.inf, z, none, none, np.zeros(len(z)))
    run.keep(solve_on_support(model, run.solver, model.rules.rest(), known=known))
    return run.best is not None


def bound_by_hulls(run: Run) -> Floats | None:
    """Raise the bound by the relaxation within the sets' hulls, and return its solution."""
    model, program = run.model, run.model.program
    for columns, the_set in model.sets:
        run.check_time(grace=True)
        program = with_form(program, Membership(columns, Hull(the_set))) or program
    if program is model.program:
        return None
    lower, upper = model.rules.hull(model.rules.present, program.lower, program.upper)
    lower, upper = np.maximum(lower, program.lower), np.minimum(upper, program.upper)
    solution = solve_accurately(run.solver_for(program), lower, upper)
    if not (run.best and solution.status == "infeasible"):
        run.raise_bound(solution.bound + model.rules.lowest_price)
    return solution.z[: model.program.size] if solution.solved else None
