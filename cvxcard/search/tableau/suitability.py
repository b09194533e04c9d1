"""Which models a tableau holds as they are."""

from __future__ import annotations

from cvxcard.model.model import Model
from cvxcard.search.tableau.system import eliminated

_CURVED_SHARE = 0.25  # below it, a greedy start sees too little of the cost
# Each carried index is a row of the table. Beyond these counts a quadratic approximation is the
# faster way. Without curvature that approximation is rough, so the tableau pays for longer.
_MOST_CARRIED_IF_CURVED, _MOST_CARRIED_IF_FLAT = 350, 1100


def is_curved(model: Model) -> bool:
    """Whether a fair share of the user's variables have curvature in the cost."""
    curved = model.program.hessian.diagonal[: model.lifted.start] > 0
    return bool(model.rules.size and curved.mean() >= _CURVED_SHARE)


def carried(model: Model) -> int:
    """How many rows and uncounted columns the tableau would carry at every step."""
    program, rules = model.program, model.rules
    return program.size + len(program.row_lower) - rules.size - len(eliminated(program, rules))


def fits_tableau(model: Model) -> bool:
    most = _MOST_CARRIED_IF_CURVED if is_curved(model) else _MOST_CARRIED_IF_FLAT
    return not model.program.cones and carried(model) <= most
