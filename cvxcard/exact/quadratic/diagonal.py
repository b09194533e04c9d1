"""The diagonal D that comes out of Q for the perspective bound, with Q - D positive definite.

Frangioni and Gentile take the D of the largest trace, and Zheng, Sun and Li the one that gives the
best root bound. Both are semidefinite programs. Here Newton's method on the barrier

    weights @ d + mu * (log det(Q - D) + sum(log d))

comes near the first, and with the root bound's gradient for weights, near the second. Every
iterate has a Cholesky factor, so stopping early costs strength and never validity.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from cvxcard.exact.nodes.work_limit import cholesky_work
from cvxcard.model.hessian import Hessian
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.tolerances import RIDGE

_POWER_STEPS = 12  # they find the least eigenvalue to about a tenth
TO_BOUNDARY = 0.85  # the share of the way to the boundary that a step may go
HALVINGS = 12  # of a step in a line search, after which it is as good as none


def step_work(size: int) -> float:
    """A step takes about as long as six Cholesky factors."""
    return 6 * cholesky_work(size)


def lacks_rank(hessian: Hessian, columns: Ints) -> bool:
    """Whether the terms have too few rows to add anything to the diagonal of all these columns."""
    linked = np.zeros(hessian.size, bool)
    for term in hessian.terms:
        linked[term.columns] = True
    return hessian.factor_rows < int(linked[columns].sum())


class DiagonalSearch:
    """`diagonal` is always valid. It starts as the part of Q that the user wrote apart."""

    _factor: Floats  # of Q - D, in the units of `_d`
    _barrier: float

    def __init__(self, separable: Floats) -> None:
        self.diagonal, self.improvable = separable, False

    def begin(self, curvature: Floats, counted: Bools) -> None:
        """Take a first D from Q's least eigenvalue. A singular Q keeps the diagonal that it has."""
        curved = curvature.diagonal() > 0
        self._columns = np.flatnonzero(curved & counted)
        order = np.append(np.flatnonzero(curved & ~counted), self._columns)
        block = curvature[order[:, None], order]
        block.flat[:: len(order) + 1] *= 1 - RIDGE  # which stays in Q - D, against rounding
        factor, failed = lapack.dpotrf(block, lower=1) if len(self._columns) else (block, 1)
        self.improvable = not failed
        if failed:
            return
        # Only the Schur complement on the counted columns matters. Scale its inverse to a unit
        # diagonal: then each d lies between 0 and 1.
        factor = factor[-len(self._columns) :, -len(self._columns) :]
        inverse = _inverse(factor)
        self._units = 1 / inverse.diagonal()
        root = np.sqrt(self._units)
        complement = block if len(block) == len(factor) else factor @ factor.T
        self._matrix = complement / root / root[:, None]
        inverse *= root * root[:, None]
        vector = np.cos(np.arange(len(root)) ** 2)
        for _ in range(_POWER_STEPS):
            vector = inverse @ (vector / np.linalg.norm(vector))
        self._d = np.zeros(len(root))
        self._move(np.full(len(root), TO_BOUNDARY / np.linalg.norm(vector)))
        self._keep_if_better(np.ones(len(counted)))

    def improve(self, weights: Floats, barrier: float) -> float:
        """Take a Newton step toward the largest weights @ D, to within the share `barrier`.

        Returns the Newton decrement: below one, the point is near its goal.
        """
        slope = weights[self._columns] * self._units
        slope *= len(slope) / (barrier * (slope @ self._d))  # the weights over mu
        inverse = _inverse(self._factor)
        gradient = slope - inverse.diagonal() + 1 / self._d
        hessian = inverse * inverse
        hessian.flat[:: len(slope) + 1] += self._d**-2
        _, step, failed = lapack.dposv(hessian, gradient, overwrite_a=1)
        if failed:
            return 0.0
        decrement = float(np.sqrt(max(step @ gradient, 0.0)))
        shrinking = (-step / self._d).max()
        self._move(step * TO_BOUNDARY / max(shrinking, TO_BOUNDARY), slope)
        self._keep_if_better(weights)
        return decrement

    def _move(self, step: Floats, weights: Floats | None = None) -> None:
        """Go as far along the step as keeps Q - D definite and raises the barrier."""
        for _ in range(HALVINGS):
            d = self._d + step
            factor, failed = lapack.dpotrf((self._matrix - np.diag(d)).T, lower=1, overwrite_a=1)
            if not failed:
                barrier = 2 * np.log(factor.diagonal()).sum() + np.log(d).sum()
                if weights is None or weights @ step + barrier > self._barrier:
                    self._d, self._factor, self._barrier = d, factor, barrier
                    return
            step = step / 2
        self.improvable = weights is not None

    def _keep_if_better(self, weights: Floats) -> None:
        diagonal = np.zeros(len(weights))
        diagonal[self._columns] = self._d * self._units
        if weights @ diagonal > weights @ self.diagonal:
            self.diagonal = diagonal


def _inverse(factor: Floats) -> Floats:
    lower = lapack.dpotri(factor, lower=1)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse
