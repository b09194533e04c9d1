"""The convex terms that tie columns together. A bound replaces each by its tangent at a point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxcard.model.hessian import Hessian
from cvxcard.model.losses import Loss
from cvxcard.utilities.arrays import Floats, Ints, dense

_SHARPEST = 30.0  # times the mean curvature: that of a power is infinite at zero, and halts a step


class Tangent(NamedTuple):
    """The term is nowhere below `level` + `slope` @ z."""

    level: float
    slope: Floats


class Coupling:
    @property
    def height(self) -> int:
        """The residuals over which its curvature is summed."""
        return 0

    def tangent(self, v: Floats) -> Tangent:
        raise NotImplementedError

    def curvature(self, v: Floats, columns: Ints) -> Floats:
        """The Hessian on some columns."""
        raise NotImplementedError

    def diagonal(self, v: Floats) -> Floats:
        """About the Hessian's diagonal, as a scale."""
        raise NotImplementedError

    def restricted(self, columns: Ints) -> Coupling:
        """The term on some columns (ascending), with the others at zero."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Squares(Coupling):
    """z' `hessian` z / 2."""

    hessian: Hessian

    def tangent(self, v: Floats) -> Tangent:
        slope = self.hessian.dot(v)
        return Tangent(-float(v @ slope) / 2, slope)

    def diagonal(self, v: Floats) -> Floats:
        return self.hessian.diagonal

    def restricted(self, columns: Ints) -> Coupling:
        return _DenseSquares(self.hessian.block(columns))


@dataclass(frozen=True, eq=False)
class _DenseSquares(Coupling):
    matrix: Floats

    def tangent(self, v: Floats) -> Tangent:
        slope = self.matrix @ v
        return Tangent(-float(v @ slope) / 2, slope)

    def curvature(self, v: Floats, columns: Ints) -> Floats:
        return self.matrix[columns].take(columns, axis=1)


@dataclass(frozen=True, eq=False)
class FactorSquares(Coupling):
    """|`factor` @ z|^2 / 2, for a factor with few rows."""

    factor: Floats

    def tangent(self, v: Floats) -> Tangent:
        exposures = self.factor @ v
        return Tangent(-float(exposures @ exposures) / 2, exposures @ self.factor)

    def curvature(self, v: Floats, columns: Ints) -> Floats:
        factor = self.factor.take(columns, axis=1)
        return factor.T @ factor

    def diagonal(self, v: Floats) -> Floats:
        return np.einsum("ij,ij->j", self.factor, self.factor)

    def restricted(self, columns: Ints) -> Coupling:
        return FactorSquares(self.factor.take(columns, axis=1))


@dataclass(frozen=True, eq=False)
class Losses(Coupling):
    loss: Loss

    @property
    def height(self) -> int:
        return len(self.loss.offset)

    def tangent(self, v: Floats) -> Tangent:
        loss, slope = self.loss, np.zeros(len(v))
        r = loss.residuals(v)
        slopes = loss.weights * loss.curve.slope(r)
        slope[loss.columns] = slopes @ loss.matrix
        level = float(loss.weights @ loss.curve.value(r) - slopes @ (r - loss.offset))
        return Tangent(level, slope)

    def curvature(self, v: Floats, columns: Ints) -> Floats:
        loss, r = self._on(columns), self.loss.residuals(v)
        roots = loss.curve.centred(r, dense(loss.matrix).T)
        curvature = np.minimum(loss.curve.curvature(r), _SHARPEST * loss.curve.mean_curvature(r))
        roots = roots * np.sqrt(loss.weights * curvature)
        block = np.zeros((len(columns), len(columns)))
        block[loss.columns[:, None], loss.columns] = roots @ roots.T
        return block

    def diagonal(self, v: Floats) -> Floats:
        loss, diagonal = self.loss, np.zeros(len(v))
        weights = loss.weights * loss.curve.mean_curvature(loss.residuals(v))
        diagonal[loss.columns] = weights @ (loss.matrix * loss.matrix)
        return diagonal

    def restricted(self, columns: Ints) -> Coupling:
        return Losses(self._on(columns))

    def _on(self, columns: Ints) -> Loss:
        loss = self.loss
        place = np.searchsorted(columns, loss.columns).clip(max=len(columns) - 1)
        kept = np.flatnonzero(columns[place] == loss.columns)
        matrix = loss.matrix if len(kept) == len(place) else loss.matrix[:, kept]
        return replace(loss, columns=place[kept], matrix=matrix)


@dataclass(frozen=True, eq=False)
class LogDet(Coupling):
    """-`weight` * log det(`offset` + the sum of z[j] * `matrices`[j]). NaN outside its domain."""

    matrices: Floats
    offset: Floats
    weight: float

    @property
    def height(self) -> int:
        return self.offset.size

    def tangent(self, v: Floats) -> Tangent:
        root = self._inverse_root(v)
        slope = -self.weight * np.tensordot(self.matrices, root.T @ root)
        return Tangent(2 * self.weight * np.log(root.diagonal()).sum() - slope @ v, slope)

    def curvature(self, v: Floats, columns: Ints) -> Floats:
        root = self._inverse_root(v)
        whitened = (root @ self.matrices[columns] @ root.T).reshape(len(columns), -1)
        return self.weight * (whitened @ whitened.T)

    def diagonal(self, v: Floats) -> Floats:
        root = self._inverse_root(v)
        return self.weight * ((root @ self.matrices @ root.T) ** 2).sum(axis=(1, 2))

    def restricted(self, columns: Ints) -> Coupling:
        return replace(self, matrices=self.matrices[columns])

    def _inverse_root(self, v: Floats) -> Floats:
        factor, failed = lapack.dpotrf(self.offset + np.tensordot(v, self.matrices, 1), lower=1)
        return factor * np.nan if failed else lapack.dtrtri(factor, lower=1)[0]
