"""The optimality (KKT) system of a quadratic program, factored densely or sparsely."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcard.model.program import Program
from cvxcard.subproblems.sparse_lu import SparseLU
from cvxcard.utilities.arrays import Floats, Ints, padded

_ALWAYS_DENSE, LARGEST_DENSE = 400, 6000  # the system's order
CHAIN_SOFTNESS = 1e-22  # second differences over n samples have eigenvalues down to 100 / n^4
_LOW_RANK = 8  # free columns for each factor and row, from which sparse factors are the quicker
_CHAINED = 0.25  # a larger share of rows means a chain or a network, whose factors stay sparse


def is_chained(columns: int, rows: int) -> bool:
    return columns + rows > _ALWAYS_DENSE and rows > _CHAINED * (columns + rows)


class KKT:
    """[[Q, A'], [A, 0]] on the `free` columns and the `held` rows.

    In scaled units `ridge` is added to Q's diagonal and `softness` taken from the zeros, so that
    a singular system has a solution too.
    """

    def __init__(
        self,
        program: Program,
        free: Ints,
        held: Ints,
        ridge: Floats | float,
        softness: Floats | float,
    ) -> None:
        self.program, self.free, self.held = program, free, held
        scaling, count = program.scaling, len(free)
        self.order, root = count + len(held), np.sqrt(scaling.cost)
        self._units = np.append(scaling.columns[free] * root, scaling.rows[held] / root)
        shift = np.append(np.broadcast_to(ridge, count), np.broadcast_to(-softness, len(held)))
        is_low_rank = count > max(
            _ALWAYS_DENSE, _LOW_RANK * (program.hessian.factor_rows + len(held))
        )
        if is_low_rank or is_chained(count, len(held)) or self.order > LARGEST_DENSE:
            self._matrix, self._solve = self._sparse(shift)
        else:
            self._matrix, self._solve = self._dense(shift)

    def solve(self, sides: Floats, refinements: int = 0) -> Floats:
        """For a vector, or each column of a matrix. Refinement takes the shift out again."""
        if not self.order:
            return sides
        scaled = np.zeros((self._matrix.shape[0], *sides.shape[1:]), order="F")
        scaled[: self.order] = (sides.T * self._units).T
        found = self._solve(scaled)
        for _ in range(refinements):
            found += self._solve(scaled - self._matrix @ found)
        return (found[: self.order].T * self._units).T

    def coupling(self, columns: Ints) -> Floats:
        """The system's entries in other columns of the program."""
        curvature = self.program.hessian.between(self.free, columns)
        return np.vstack([curvature, self.program.row_block(self.held, columns)])

    def _dense(self, shift: Floats) -> tuple[Any, Callable[[Floats], Floats]]:
        program, free, count = self.program, self.free, len(self.free)
        matrix = np.zeros((self.order, self.order))
        matrix[:count, :count] = program.hessian.block(free)
        matrix[count:, :count] = program.row_block(self.held, free)
        matrix[:count, count:] = matrix[count:, :count].T
        matrix *= self._units
        matrix *= self._units[:, None]
        shifted = matrix.copy()
        shifted.flat[:: self.order + 1] += shift
        factors = lapack.dgetrf(shifted.T, overwrite_a=1)[:2] if self.order else ()
        return matrix, lambda sides: lapack.dgetrs(*factors, sides)[0]

    def _sparse(self, shift: Floats) -> tuple[Any, Callable[[Floats], Floats]]:
        """The image under each factor of Q gets unknowns of its own."""
        explicit, factor = self.program.hessian.sparse_parts(self.free)
        rows, count = self.program.rows[self.held][:, self.free], len(self.free)
        below, explicit = sp.vstack([rows, sp.csr_array(factor)]).tocoo(), sp.coo_array(explicit)
        images = np.arange(self.order, count + below.shape[0])
        row = np.concatenate([explicit.row, count + below.row, below.col, images])
        column = np.concatenate([explicit.col, below.col, count + below.row, images])
        values = np.concatenate([explicit.data, below.data, below.data, -np.ones(len(images))])
        units = np.append(self._units, np.full(len(images), np.sqrt(self.program.scaling.cost)))
        values *= units[row] * units[column]
        matrix = sp.csr_array((values, (row, column)), shape=(len(units),) * 2)
        shifted = matrix + sp.diags_array(padded(shift, len(units)))
        try:
            return matrix, SparseLU(shifted).solve
        except RuntimeError:  # singular to the last digit
            return matrix, lambda sides: np.full(sides.shape, np.nan)
