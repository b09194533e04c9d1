"""What comes without a search: a first point, one projection that is the answer, and bounds."""

from __future__ import annotations

import numpy as np

from cvxcard.algorithms.copies import Copies
from cvxcard.bridge.set_forms import with_form
from cvxcard.model.model import Membership
from cvxcard.running.run import Run
from cvxcard.sets import Annulus, Assignment, Choose, Levels, LowRank, Orthogonal, SparseBox
from cvxcard.sets.guarded import Hull, projection
from cvxcard.subproblems.support import solve_accurately, solve_on_support
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import ROUNDING

# A user's projection may be only nearly the nearest point, so no proof rests on it.
_EXACT = (Annulus, Assignment, Choose, Levels, LowRank, Orthogonal, SparseBox)


def solve_by_one_projection(run: Run) -> bool:
    """If the cost is the distance from a point and one set is all there is, project that point."""
    model, program = run.model, run.model.program
    if len(model.sets) > 1 or model.rules.size or program.cones or len(program.row_lower):
        return False
    (columns, the_set), curvature = model.sets[0], program.hessian.diagonal
    if columns.size != program.size or program.hessian.terms:
        return False
    if not np.ptp(curvature) < ROUNDING * curvature.max():
        return False
    z = np.empty(program.size)
    z[columns] = projection(the_set, (-program.linear / curvature)[columns])
    if np.any(z < program.lower) or np.any(z > program.upper):
        return False
    if type(the_set) in _EXACT:
        run.raise_bound(program.cost(z))
    _keep(run, z)
    return run.best is not None


def keep_projection_of_zero(run: Run) -> None:
    """Often that point meets the constraints, and it takes no solve."""
    model, program = run.model, run.model.program
    z = Copies(model).in_turn(np.clip(0.0, program.lower, program.upper), 0.0)
    # A later set may have undone an earlier one.
    inside = all(np.array_equal(projection(s, z[at]), z[at]) for at, s in model.sets[:-1])
    if inside and not program.cones and not program.violation(z):
        _keep(run, z)


def _keep(run: Run, z: Floats) -> None:
    model, known = run.model, run.model.program.without_duals(z)
    run.keep(solve_on_support(model, run.solver, model.rules.support_of(z), known=known))


def bound_by_hulls(run: Run) -> Floats | None:
    """Raise the bound by the relaxation within the sets' hulls, and return its solution."""
    model, program = run.model, run.model.program
    for columns, the_set in model.sets:
        run.check_time(grace=True)
        program = with_form(program, Membership(columns, Hull(the_set))) or program
    if program is model.program:
        return None
    lower, upper = model.rules.relaxed_bounds(program)
    lower, upper = np.maximum(lower, program.lower), np.minimum(upper, program.upper)
    solution = solve_accurately(run.solver_for(program), lower, upper)
    if not (run.best and solution.status == "infeasible"):
        run.raise_bound(solution.bound + model.rules.lowest_price, certified=True)
    return solution.z[: model.program.size] if solution.solved else None
