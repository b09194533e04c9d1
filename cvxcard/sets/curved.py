"""Curved sets that are not convex: shells, matrices of low rank, and orthogonal matrices."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxcard.errors import ModelError
from cvxcard.sets import inputs
from cvxcard.sets.base import Set

_LARGEST_CONE = 24  # rows plus columns: a larger semidefinite cone takes longer than the search


class Annulus(Set):
    """inner <= norm(x) <= outer, in the Euclidean norm. `Annulus(1, 1)` is the unit sphere.

    Args:
        inner: The least norm.
        outer: The greatest norm. It may be infinite.
    """

    convex = False

    def __init__(self, inner: float, outer: float) -> None:
        self.inner = inputs.number(inner, "Annulus's inner radius")
        self.outer = inputs.number(outer, "Annulus's outer radius", infinite=True)
        if not 0 <= self.inner <= self.outer:
            raise ModelError(f"{self!r} has its radii out of order. Give 0 <= inner <= outer.")

    def project(self, x: np.ndarray) -> np.ndarray:
        x = np.array(x, dtype=float)
        if (length := np.sqrt(np.vdot(x, x))) == 0:  # every direction is as near
            return np.full(x.shape, self.inner / np.sqrt(x.size))
        x *= min(max(length, self.inner), self.outer) / length
        return x

    def hull(self, x: cp.Expression) -> list[cp.Constraint] | None:
        return [cp.norm(x.flatten(order="C"), 2) <= self.outer] if self.outer < np.inf else None

    def __repr__(self) -> str:
        return f"Annulus({self.inner:g}, {self.outer:g})"


class LowRank(Set):
    """The matrices of at most a given rank.

    Args:
        rank: The greatest rank.
    """

    convex = False

    def __init__(self, rank: int) -> None:
        self.rank = inputs.how_many(rank, "LowRank's rank")

    def project(self, x: np.ndarray) -> np.ndarray:
        inputs.matrix(np.shape(x), "LowRank")
        left, singular, right = np.linalg.svd(x, full_matrices=False)
        return left[:, : self.rank] * singular[: self.rank] @ right[: self.rank]

    def __repr__(self) -> str:
        return f"LowRank({self.rank})"


class Orthogonal(Set):
    """The matrices with orthonormal columns, or orthonormal rows if there are fewer of those."""

    convex = False

    def project(self, x: np.ndarray) -> np.ndarray:
        inputs.matrix(np.shape(x), "Orthogonal")
        left, _, right = np.linalg.svd(x, full_matrices=False)
        return left @ right

    def hull(self, x: cp.Expression) -> list[cp.Constraint]:
        inputs.matrix(x.shape, "Orthogonal")
        if sum(x.shape) <= _LARGEST_CONE:
            return [cp.sigma_max(x) <= 1]
        return [cp.norm(x, 2, axis=int(np.argmax(x.shape))) <= 1]
