"""Sums of a loss of an affine expression, kept as that: the loss, the matrix and the weights.

A curve works on the last axis of its argument, so that many supports are evaluated at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, softmax, xlogy

from cvxcard.utilities.arrays import Bools, Floats, Ints

_TINY = 1e-30  # stands in for zero where a derivative is infinite there
_BENT = 0.5  # of its envelope: a Huber loss with less curvature is nearly a kink


class Restricted(NamedTuple):
    curve: Curve
    kept: Ints | slice  # of the residuals
    offset: Floats  # their values before any move
    constants: Floats  # for each residual: its term, if it is not kept


class Curve:
    """A convex function of each residual. Outside its domain the value is not finite."""

    is_signed: ClassVar[bool] = True  # False if the domain is r >= 0
    is_singular: ClassVar[bool] = False  # True if it may curve without bound at 0, from both sides
    is_steep: ClassVar[bool] = False  # True if an entry may lie at 0, where the slope is infinite

    @property
    def run(self) -> int:
        """How many consecutive residuals share one value and one weight."""
        return 1

    def value(self, r: Floats) -> Floats:
        raise NotImplementedError

    def slope(self, r: Floats) -> Floats:
        raise NotImplementedError

    def curvature(self, r: Floats) -> Floats:
        raise NotImplementedError

    def envelope(self, r: Floats) -> Floats:
        """Where the curve runs straight, the curvature of a parabola that stays about above it."""
        return self.curvature(r)

    def mean_curvature(self, r: Floats) -> Floats:
        """The curvature that a whole move meets, where that differs from the one at r."""
        return self.curvature(r)

    def damped_curvature(self, r: Floats, damping: Floats | float) -> Floats:
        """From Newton's curvature at a `damping` of 0 to reweighted least squares' at 1."""
        curvature = self.curvature(r)
        return np.maximum(curvature, damping * self.envelope(r)) if np.any(damping) else curvature

    def centred(self, r: Floats, features: Any, damping: Floats | float = 0.0) -> Any:
        """C, shaped columns x residuals as `features` is, with Hessian C diag(curvature) C'."""
        return features

    def restricted(self, r: Floats, moves: Bools) -> Restricted:
        """The curve on as few residuals as will do, if only some of them can move from r."""
        if moves.all():
            return Restricted(self, slice(None), r, np.zeros(len(r)))
        kept = np.repeat(self._runs(moves).any(axis=-1), self.run)
        return Restricted(self, np.flatnonzero(kept), r[kept], np.where(kept, 0.0, self.value(r)))

    def _runs(self, r: Any) -> Floats:
        return r.reshape(*r.shape[:-1], r.shape[-1] // self.run, self.run)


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
    is_signed: ClassVar[bool] = False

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

    def mean_curvature(self, r: Floats) -> Floats:
        curvature, envelope = self.curvature(r), self.envelope(r)
        return envelope if curvature.sum() < _BENT * envelope.sum() else curvature


@dataclass(frozen=True)
class SquaredHinge(Curve):
    def value(self, r: Floats) -> Floats:
        return np.maximum(r, 0.0) ** 2

    def slope(self, r: Floats) -> Floats:
        return 2 * np.maximum(r, 0.0)

    def curvature(self, r: Floats) -> Floats:
        return np.where(r > 0, 2.0, 0.0)


@dataclass(frozen=True)
class PiecewiseLinear(Curve):
    """max(`left` * r, r): the hinge for 0, and the absolute value for -1."""

    left: float

    def value(self, r: Floats) -> Floats:
        return np.maximum(self.left * r, r)

    def slope(self, r: Floats) -> Floats:
        return np.where(r > 0, 1.0, self.left)

    def curvature(self, r: Floats) -> Floats:
        return np.zeros_like(r)


@dataclass(frozen=True)
class Power(Curve):
    """|r|^`exponent`, with an exponent above 1."""

    is_singular: ClassVar[bool] = True
    exponent: float

    def value(self, r: Floats) -> Floats:
        return np.abs(r) ** self.exponent

    def slope(self, r: Floats) -> Floats:
        return self.exponent * np.sign(r) * np.abs(r) ** (self.exponent - 1)

    def curvature(self, r: Floats) -> Floats:
        return (self.exponent - 1) * self.envelope(r)

    def envelope(self, r: Floats) -> Floats:
        return self.exponent * np.maximum(np.abs(r), _TINY) ** (self.exponent - 2)

    def mean_curvature(self, r: Floats) -> Floats:
        return self.curvature(np.maximum(np.abs(r), np.abs(r).mean() / 2))


@dataclass(frozen=True)
class Root(Curve):
    """-r^`exponent` for an exponent between 0 and 1, and r^`exponent` for a negative one."""

    is_signed: ClassVar[bool] = False
    is_steep: ClassVar[bool] = True
    exponent: float

    def value(self, r: Floats) -> Floats:
        return np.where(r < 0, np.nan, -np.sign(self.exponent) * np.abs(r) ** self.exponent)

    def slope(self, r: Floats) -> Floats:
        return -abs(self.exponent) * np.maximum(r, _TINY) ** (self.exponent - 1)

    def curvature(self, r: Floats) -> Floats:
        return (self.exponent - 1) * self.slope(r) / np.maximum(r, _TINY)


@dataclass(frozen=True)
class Entropy(Curve):
    """r log(r), plus `shift` * (1 - r): with a shift of 1 it is the divergence of r from 1."""

    is_signed: ClassVar[bool] = False
    is_steep: ClassVar[bool] = True
    shift: float = 0.0

    def value(self, r: Floats) -> Floats:
        return xlogy(r, r) + self.shift * (1 - r)

    def slope(self, r: Floats) -> Floats:
        return np.log(np.maximum(r, _TINY)) + 1 - self.shift

    def curvature(self, r: Floats) -> Floats:
        return 1 / np.maximum(r, _TINY)


@dataclass(frozen=True)
class Norm(Curve):
    """The Euclidean norm of each run of `length` residuals."""

    is_singular: ClassVar[bool] = True
    length: int

    @property
    def run(self) -> int:
        return self.length

    def value(self, r: Floats) -> Floats:
        return self._norms(r) / self.length

    def slope(self, r: Floats) -> Floats:
        return r * self.curvature(r)

    def curvature(self, r: Floats) -> Floats:
        return 1 / np.maximum(self._norms(r), _TINY)

    def mean_curvature(self, r: Floats) -> Floats:
        norms = self._norms(r)
        typical = norms @ norms / norms.sum() if norms.any() else 1.0
        return 1 / np.maximum(norms, typical / 4)

    def centred(self, r: Floats, features: Any, damping: Floats | float = 0.0) -> Any:
        """A norm is straight along r. Sparse features keep the parabola that lies above it."""
        if sp.issparse(features):
            return features
        runs, along = self._runs(features), self._runs(self.slope(r))[..., None, :, :]
        share = np.reshape(1 - np.sqrt(damping), (*np.shape(damping), 1, 1))
        radial = share * np.einsum("...r,...r->...", runs, along)[..., None]
        return (runs - radial * along).reshape(features.shape)

    def restricted(self, r: Floats, moves: Bools) -> Restricted:
        """In one long norm, a single residual stands for all those that stay."""
        if len(r) > self.length or moves.all():
            return super().restricted(r, moves)
        kept = np.append(np.flatnonzero(moves), np.argmin(moves))
        offset = np.append(r[moves], np.linalg.norm(r[~moves]))
        return Restricted(Norm(len(kept)), kept, offset, np.zeros(len(r)))

    def _norms(self, r: Floats) -> Floats:
        runs = self._runs(r)
        return np.repeat(np.sqrt(np.einsum("...r,...r->...", runs, runs)), self.length, axis=-1)


@dataclass(frozen=True)
class Softmax(Curve):
    """log_sum_exp of each run of `classes` residuals."""

    classes: int

    @property
    def run(self) -> int:
        return self.classes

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

    def centred(self, r: Floats, features: Any, damping: Floats | float = 0.0) -> Any:
        if sp.issparse(features):
            sums = sp.kron(sp.eye_array(len(r) // self.classes), np.ones((1, self.classes)))
            return features - features @ (sp.diags_array(self.slope(r)) @ sums.T) @ sums
        runs = self._runs(features)
        mean = (runs * self._runs(self.slope(r))[..., None, :, :]).sum(axis=-1, keepdims=True)
        return (runs - mean).reshape(features.shape)


@dataclass(frozen=True, eq=False)
class Loss:
    """`weights` @ curve(`matrix` @ z[`columns`] + `offset`), with positive weights."""

    curve: Curve
    columns: Ints
    matrix: Any  # dense or CSR; it may be the user's own array
    offset: Floats
    weights: Floats
    owners: Ints | int = 0  # where each term is added: 0 for the cost, 1 + i for row i

    @property
    def is_separable(self) -> bool:
        """Whether each term is a function of one column."""
        if self.curve.run > 1 or not sp.issparse(self.matrix):
            return False
        return bool(np.all(np.diff(self.matrix.indptr) == 1))

    def residuals(self, z: Floats) -> Floats:
        return self.matrix @ z[self.columns] + self.offset

    def add_gradient(self, z: Floats, gradient: Floats) -> float:
        """Returns the value."""
        r = self.residuals(z)
        gradient[self.columns] += (self.weights * self.curve.slope(r)) @ self.matrix
        return float(self.weights @ self.curve.value(r))

    def owned(self, owners: Ints, factors: Floats) -> Loss:
        """With each run, times its factor, added to that owner. One of each serves all runs."""
        repeats = len(self.offset) // len(owners)
        weights = self.weights * np.repeat(factors, repeats)
        return replace(self, weights=weights, owners=np.repeat(owners, repeats))
