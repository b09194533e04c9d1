"""Sets known through their projections, for `within(expr, set)` and the projection methods."""

from cvxcard.sets.base import Set
from cvxcard.sets.checking import check
from cvxcard.sets.conic import Ball, SecondOrderCone
from cvxcard.sets.curved import Annulus, LowRank, Orthogonal
from cvxcard.sets.discrete import Assignment, Choose, Levels
from cvxcard.sets.dykstra import Intersection
from cvxcard.sets.linear import AffineSet, Box, CappedSimplex, HalfSpace, Hyperplane
from cvxcard.sets.sparse import SparseBox

__all__ = [
    "AffineSet",
    "Annulus",
    "Assignment",
    "Ball",
    "Box",
    "CappedSimplex",
    "Choose",
    "HalfSpace",
    "Hyperplane",
    "Intersection",
    "Levels",
    "LowRank",
    "Orthogonal",
    "SecondOrderCone",
    "Set",
    "SparseBox",
    "check",
]
