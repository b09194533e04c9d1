"""Sums of a loss of an affine expression, kept as that: the loss, the matrix and the weights.

A curve works on the last axis of its argument, so that many supports are evaluated at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from cvxcard.utilities.arrays import Floats, Ints


class Curve:
    """A convex function of each residual. Outside its domain the value is not finite."""

    def value(self, r: Floats) -> Floats:
        raise NotImplementedError

    def slope(self, r: Floats) -> Floats:
        raise NotImplementedError

    def curvature(self, r: Floats) -> Floats:
        raise NotImplementedError

    def envelope(self, r: Floats) -> Floats:
        """Where the curve runs straight, the curvature of a parabola that stays about above it."""
        return self.curvature(r)

    def cautious_curvature(self, r: Floats, caution: Floats | float) -> Floats:
        """From Newton's curvature at a `caution` of 0 to reweighted least squares' at 1."""
        curvature = self.curvature(r)
        return np.maximum(curvature, caution * self.envelope(r)) if np.any(caution) else curvature

    def centred(self, r: Floats, features: Floats) -> Floats:
        """C, shaped columns x residuals as `features` is, with Hessian C diag(curvature) C'."""
        return features


@dataclass(frozen=True)
class Logistic(Curve):
    def value(self, r: Floats) -> Floats:
        return np.maximum(r, 0.0) + np.log1p(np.exp(-np.abs(r)))

    def slope(self, r: Floats) -> Floats:
        return expit(r)

    def curvature(self, r: Floats) -> Floats:
        small = np.exp(-np.abs(r))
        return small / (1 + small) ** 2

    def envelope(self, r: Floats) -> Floats:
        return 0.5 / np.maximum(np.abs(r), 2.0)


@dataclass(frozen=True)
class Exponential(Curve):
    def value(self, r: Floats) -> Floats:
        return np.exp(r)

    slope = curvature = value


@dataclass(frozen=True)
class NegativeLog(Curve):
    def value(self, r: Floats) -> Floats:
        return -np.log(r)

    def slope(self, r: Floats) -> Floats:
        return -1 / r

    def curvature(self, r: Floats) -> Floats:
        return 1 / r**2


@dataclass(frozen=True)
class Huber(Curve):
    """As in CVXPY: r^2 up to `width`, and a straight line beyond it."""

    width: float

    def value(self, r: Floats) -> Floats:
        inner = np.clip(r, -self.width, self.width)
        return inner * (2 * r - inner)

    def slope(self, r: Floats) -> Floats:
        return 2 * np.clip(r, -self.width, self.width)

    def curvature(self, r: Floats) -> Floats:
        return np.where(np.abs(r) <= self.width, 2.0, 0.0)

    def envelope(self, r: Floats) -> Floats:
        return 2 * self.width / np.maximum(np.abs(r), self.width)


@dataclass(frozen=True)
class SquaredHinge(Curve):
    def value(self, r: Floats) -> Floats:
        return np.maximum(r, 0.0) ** 2

    def slope(self, r: Floats) -> Floats:
        return 2 * np.maximum(r, 0.0)

    def curvature(self, r: Floats) -> Floats:
        return np.where(r > 0, 2.0, 0.0)


@dataclass(frozen=True)
class Kink(Curve):
    """max(`left` * r, r): the hinge for 0, and the absolute value for -1."""

    left: float

    def value(self, r: Floats) -> Floats:
        return np.maximum(self.left * r, r)

    def slope(self, r: Floats) -> Floats:
        return np.where(r > 0, 1.0, self.left)

    def curvature(self, r: Floats) -> Floats:
        return np.zeros_like(r)


@dataclass(frozen=True)
class Softmax(Curve):
    """log_sum_exp of each run of `classes` residuals, which share its value and one weight."""

    classes: int

    def value(self, r: Floats) -> Floats:
        runs = self._runs(r)
        top = runs.max(axis=-1)  # SciPy's logsumexp takes several times as long
        total = top + np.log(np.exp(runs - top[..., None]).sum(axis=-1))
        return np.repeat(total / self.classes, self.classes, axis=-1)

    def slope(self, r: Floats) -> Floats:
        return softmax(self._runs(r), axis=-1).reshape(r.shape)

    curvature = slope

    def envelope(self, r: Floats) -> Floats:
        runs = self._runs(r)
        behind = (runs.max(axis=-1, keepdims=True) - runs).reshape(r.shape)
        return 1 / (self.classes * np.maximum(behind, 1.0))

    def centred(self, r: Floats, features: Floats) -> Floats:
        runs = self._runs(features)
        mean = (runs * self._runs(self.slope(r))[..., None, :, :]).sum(axis=-1, keepdims=True)
        return (runs - mean).reshape(features.shape)

    def _runs(self, r: Floats) -> Floats:
        return r.reshape(*r.shape[:-1], r.shape[-1] // self.classes, self.classes)


@dataclass(frozen=True, eq=False)
class Loss:
    """`weights` @ curve(`matrix` @ z[`columns`] + `offset`), with positive weights."""

    curve: Curve
    columns: Ints
    matrix: Any  # dense or CSR; it may be the user's own array
    offset: Floats
    weights: Floats

    def residuals(self, z: Floats) -> Floats:
        return self.matrix @ z[self.columns] + self.offset

    def add_gradient(self, z: Floats, gradient: Floats) -> float:
        """Returns the value."""
        r = self.residuals(z)
        gradient[self.columns] += (self.weights * self.curve.slope(r)) @ self.matrix
        return float(self.weights @ self.curve.value(r))
