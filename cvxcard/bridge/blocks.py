"""Linear maps from one variable, in forms that never copy a large matrix without need."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_of_entry
from cvxcard.utilities.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Pick:
    """Row i is `coefficients[i]` times entry `index[i]`."""

    index: Ints
    coefficients: Floats
    width: int

    @classmethod
    def identity(cls, width: int) -> Pick:
        return cls(np.arange(width), np.ones(width), width)

    def take(self, rows: Ints) -> Block:
        return Pick(self.index[rows], self.coefficients[rows], self.width)

    def scaled(self, factors: Floats | float) -> Block:
        return Pick(self.index, self.coefficients * factors, self.width)

    def after(self, matrix: Any) -> Block:
        """`matrix` times this map."""
        first = self.coefficients[0]
        if len(self.index) == self.width and np.all(
            (self.index == np.arange(self.width)) & (self.coefficients == first)
        ):
            return Matrix(matrix, float(first))
        return Matrix(matrix @ self.array(), 1.0)

    def array(self) -> Any:
        parts = (self.coefficients, self.index, np.arange(len(self.index) + 1))
        return sp.csr_array(parts, shape=(len(self.index), self.width))

    def triples(self) -> tuple[Ints, Ints, Floats]:
        """The rows, columns and values of the nonzero coefficients."""
        rows = np.flatnonzero(self.coefficients)
        return rows, self.index[rows], self.coefficients[rows]

    def only_row(self) -> Floats:
        return np.bincount(self.index, self.coefficients, self.width).astype(float)


@dataclass(frozen=True, eq=False)
class Matrix:
    """`factor` times `data`, which is dense or CSR and may be the user's own array."""

    data: Any
    factor: float

    def take(self, rows: Ints) -> Block:
        if len(rows) == self.data.shape[0] and np.all(rows == np.arange(len(rows))):
            return self
        return Matrix(self.data[rows], self.factor)

    def scaled(self, factors: Floats | float) -> Block:
        factors = np.atleast_1d(factors)
        if np.all(factors == factors[0]):
            return Matrix(self.data, self.factor * float(factors[0]))
        if sp.issparse(self.data):
            return Matrix(sp.diags_array(factors, format="csr") @ self.data, self.factor)
        return Matrix(self.data * factors[:, None], self.factor)

    def after(self, matrix: Any) -> Block:
        return Matrix(matrix @ self.data, self.factor)

    def array(self) -> Any:
        return self.data if self.factor == 1 else self.factor * self.data

    def triples(self) -> tuple[Ints, Ints, Floats]:
        if sp.issparse(self.data):
            data = sp.csr_array(self.data, copy=True)
            data.sum_duplicates()
            rows, columns, values = row_of_entry(data), data.indices, data.data * self.factor
        else:
            rows, columns = np.nonzero(self.data)
            values = self.data[rows, columns] * self.factor
        kept = values != 0
        return rows[kept], columns[kept], values[kept]

    def only_row(self) -> Floats:
        return self.factor * (self.data.toarray() if sp.issparse(self.data) else self.data)[0]


Block: TypeAlias = Pick | Matrix


def add(first: Block, second: Block) -> Block:
    if isinstance(first, Pick) and isinstance(second, Pick):
        unused = first.coefficients == 0
        if np.all((first.index == second.index) | unused | (second.coefficients == 0)):
            index = np.where(unused, second.index, first.index)
            return Pick(index, first.coefficients + second.coefficients, first.width)
    return Matrix(first.array() + second.array(), 1.0)
