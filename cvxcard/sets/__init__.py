"""Sets known through their projections, for `within(expr, set)` and the projection methods."""

from cvxcard.sets.base import Set

__all__ = ["Set"]
