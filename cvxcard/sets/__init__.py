"""Sets known through their projections, for `within(expr, set)` and the projection methods."""

from cvxcard.sets.base import Set
from cvxcard.sets.checking import check
from cvxcard.sets.conic import Ball, SecondOrderCone
from cvxcard.sets.dykstra import Intersection
from cvxcard.sets.linear import AffineSet, Box, CappedSimplex, HalfSpace, Hyperplane
from cvxcard.sets.sparse import SparseBox

__all__ = [
    "AffineSet",
    "Ball",
    "Box",
    "CappedSimplex",
    "HalfSpace",
    "Hyperplane",
    "Intersection",
    "SecondOrderCone",
    "Set",
    "SparseBox",
    "check",
]
