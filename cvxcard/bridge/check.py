"""Judges a point by the user's own objective and constraints, not by our arrays."""

from __future__ import annotations

import numpy as np
from cvxpy.constraints import NonNeg, NonPos

from cvxcard.atoms.rule_atom import magnitude
from cvxcard.bridge.parse import Parsed
from cvxcard.bridge.variables import attribute_bounds, attribute_constraints, dense_reads
from cvxcard.utilities.arrays import Floats

TOLERANCE = 1e-7  # of the size of a constraint's terms


def place_and_check(parsed: Parsed, z: Floats) -> float | None:
    """Give the variables the values in z; the objective's value, or None if z is not feasible."""
    layout, floors = parsed.layout, _least_sizes(parsed)
    constraints = list(parsed.problem.constraints)
    layout.place(z)
    for variable in layout.variables:
        span = layout.span(variable)
        lower, upper = attribute_bounds(variable)
        if not np.all((lower <= z[span]) & (z[span] <= upper)):
            return None
        constraints += attribute_constraints(variable)
    whole = z[parsed.model.integer]
    if np.any(whole != np.rint(whole)):
        return None
    with dense_reads(layout.variables), np.errstate(all="ignore"):
        for constraint in constraints:
            # CVXPY's own measure for these two fails on scalars.
            by_entry = isinstance(constraint, NonNeg | NonPos)
            violation = np.max(
                constraint.residual if by_entry else constraint.violation(), initial=0.0
            )
            if violation == 0:
                continue
            size = max(magnitude(arg, floors) for arg in constraint.args)
            if not (np.isfinite(violation) and violation <= TOLERANCE * size):
                return None
        objective = float(parsed.problem.objective.value)
    return objective if np.isfinite(objective) else None


def is_zero(parsed: Parsed, value: float) -> bool:
    """Whether the objective's value, at the placed point, is nothing beside its own terms."""
    return abs(value) <= TOLERANCE * magnitude(parsed.problem.objective.expr, _least_sizes(parsed))


def _least_sizes(parsed: Parsed) -> dict[int, float]:
    """For each variable, what its errors are measured against even if its value is zero."""
    layout, scale = parsed.layout, parsed.model.program.scaling.columns
    return {v.id: 0.01 * float(scale[layout.span(v)].min(initial=np.inf)) for v in layout.variables}
