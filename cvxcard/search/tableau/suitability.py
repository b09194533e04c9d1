"""Which models a tableau holds as they are."""

from __future__ import annotations

from cvxcard.model.model import Model
from cvxcard.search.tableau.system import eliminated


def is_curved(model: Model) -> bool:
    """Whether a fair share of the user's variables have curvature in the cost."""
    curved = model.program.hessian.diagonal[: model.lifted.start] > 0
    return bool(model.rules.size and curved.mean() >= 0.25)


def carried(model: Model) -> int:
    """How many rows and uncounted columns the tableau would carry at every step."""
    program, rules = model.program, model.rules
    return program.size + len(program.row_lower) - rules.size - len(eliminated(program, rules))


def fits_tableau(model: Model) -> bool:
    # Without curvature a quadratic approximation is rough, so the tableau pays for longer.
    return not model.program.cones and carried(model) <= (350 if is_curved(model) else 1100)
