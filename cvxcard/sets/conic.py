"""The Euclidean ball and the second-order cone."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxcard.errors import ModelError
from cvxcard.sets import inputs
from cvxcard.sets.base import Set


class Ball(Set):
    """norm(x - center) <= radius, in the Euclidean norm (Frobenius for a matrix).

    Args:
        radius: The greatest distance from the centre.
        center: One number, or one for each entry.
    """

    convex = True

    def __init__(self, radius: float = 1.0, *, center: ArrayLike = 0.0) -> None:
        self.radius = inputs.number(radius, "Ball's radius")
        self.center = inputs.numbers(center, "Ball's center")
        if self.radius < 0:
            raise ModelError(f"Ball's radius is {self.radius:g}. Give a radius of 0 or more.")

    def project(self, x: np.ndarray) -> np.ndarray:
        shifted = self.center.ndim or self.center
        center = inputs.in_shape(self.center, np.shape(x), "Ball's center") if shifted else None
        offset = np.asarray(x, dtype=float) if center is None else x - center
        length = np.sqrt(np.vdot(offset, offset))
        if length <= self.radius:
            return np.array(x, dtype=float)
        offset = self.radius / length * offset
        return offset if center is None else center + offset

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        offset = x - inputs.in_shape(self.center, x.shape, "Ball's center")
        return [cp.norm(offset.flatten(order="C"), 2) <= self.radius]

    def __repr__(self) -> str:
        return f"Ball({self.radius:g}, center={inputs.brief(self.center)})"


class SecondOrderCone(Set):
    """norm(x[1:]) <= x[0]."""

    convex = True

    def project(self, x: np.ndarray) -> np.ndarray:
        inputs.vector(np.shape(x), "SecondOrderCone")
        nearest = np.array(x, dtype=float).ravel()
        height, length = nearest[0], np.sqrt(nearest[1:] @ nearest[1:])
        if length <= -height:  # in the polar cone
            nearest[:] = 0.0
        elif length > height:
            nearest[0] = (height + length) / 2
            nearest[1:] *= nearest[0] / length
        return nearest.reshape(np.shape(x))

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        inputs.vector(x.shape, "SecondOrderCone")
        flat = x.flatten(order="C")
        return [cp.norm(flat[1:], 2) <= flat[0]] if x.size > 1 else [flat >= 0]
