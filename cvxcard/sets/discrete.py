"""Finite sets: entries from a list of values, k ones, and assignments."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, product

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from cvxcard.errors import ModelError
from cvxcard.sets import inputs
from cvxcard.sets.base import Set
from cvxcard.sets.linear import Box


class _Finite(Set):
    convex = False

    def piece(self, point: np.ndarray) -> Set:
        nearest = self.project(point)
        return Box(nearest, nearest)


class Levels(_Finite):
    """Each entry is one of some values, such as whole lots.

    Args:
        values: The values that an entry may take, in any order.
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.unique(inputs.numbers(values, "Levels' list of values"))
        if not self.values.size:
            raise ModelError("Levels has no values, so it is empty. Give at least one.")
        self._borders = self.values[:-1] / 2 + self.values[1:] / 2

    def project(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.values[np.searchsorted(self._borders, x)])

    def neighbours(self, point: np.ndarray) -> Iterator[np.ndarray]:
        for entry, level in enumerate(np.searchsorted(self._borders, np.ravel(point))):
            for other in (level - 1, level + 1):
                if 0 <= other < len(self.values):
                    moved = np.array(point, dtype=float)
                    moved.flat[entry] = self.values[other]
                    yield moved

    def hull(self, x: cp.Expression) -> list[cp.Constraint]:
        return [x >= self.values[0], x <= self.values[-1]]

    def __repr__(self) -> str:
        return f"Levels({inputs.brief(self.values)})"


class Choose(_Finite):
    """Exactly `k` entries are one, and the others zero.

    Args:
        k: The number of ones.
    """

    def __init__(self, k: int) -> None:
        self.k = inputs.how_many(k, "Choose's k")

    def project(self, x: np.ndarray) -> np.ndarray:
        if self.k > np.size(x):
            raise ModelError(f"{self!r} holds no point of {np.size(x)} entries. Lower k.")
        chosen = np.zeros(np.shape(x))
        chosen.flat[np.argsort(-np.ravel(x), kind="stable")[: self.k]] = 1.0
        return chosen

    def neighbours(self, point: np.ndarray) -> Iterator[np.ndarray]:
        for leaving, entering in product(np.flatnonzero(point), np.flatnonzero(point == 0)):
            moved = np.array(point, dtype=float)
            moved.flat[leaving], moved.flat[entering] = 0.0, 1.0
            yield moved

    def hull(self, x: cp.Expression) -> list[cp.Constraint]:
        return [x >= 0, x <= 1, cp.sum(x) == self.k]

    def __repr__(self) -> str:
        return f"Choose({self.k})"


class Assignment(_Finite):
    """Matrices of zeros and ones that pair rows with columns: permutations, if they are square.

    Each line of the shorter side holds one 1, and each of the longer side at most one.
    """

    def project(self, x: np.ndarray) -> np.ndarray:
        inputs.matrix(np.shape(x), "Assignment")
        paired = np.zeros(np.shape(x))
        paired[linear_sum_assignment(x, maximize=True)] = 1.0
        return paired

    def neighbours(self, point: np.ndarray) -> Iterator[np.ndarray]:
        axis = int(np.argmax(point.shape))
        used = np.sum(point, axis=1 - axis)
        for first, second in combinations(range(len(used)), 2):
            if used[first] or used[second]:
                order = np.arange(len(used))
                order[first], order[second] = second, first
                yield np.take(point, order, axis=axis)

    def hull(self, x: cp.Expression) -> list[cp.Constraint]:
        inputs.matrix(x.shape, "Assignment")
        longer = int(np.argmax(x.shape))
        return [x >= 0, cp.sum(x, axis=longer) == 1, cp.sum(x, axis=1 - longer) <= 1]
