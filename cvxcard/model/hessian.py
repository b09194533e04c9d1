"""The matrix Q of a cost z'Qz / 2, kept in the forms in which the user gave it.

Algorithms reach Q through its rows, its diagonal and products, so a factor model or a wide least
squares problem never becomes an n x n array. No term copies or changes the user's matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.utilities.arrays import Floats, Ints, dense, padded

# A Gram matrix is formed once if that takes fewer multiplications than this.
_CHEAP_GRAM = 5e7
_WIDEST_GRAM = 2000  # columns; it then takes 32 MB
_WIDEST_SPARSE_GRAM = 500  # a sparse factor is cheap to use as it is
_NEARLY_FULL = 0.4  # the share of nonzeros from which dense products are faster, and no larger


def is_diagonal(matrix: Any) -> bool:
    if sp.issparse(matrix):
        return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))
    if matrix[0, 1:].any():  # nearly always, and seen at once
        return False
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def split_squares(matrix: Any) -> tuple[Floats, Any]:
    """d and F with M'M = diag(d) + F'F, for a CSR matrix M. F is dense if it is nearly full."""
    lengths = np.diff(matrix.indptr)
    first = matrix.indptr[:-1][lengths == 1]
    diagonal = np.bincount(matrix.indices[first], matrix.data[first] ** 2, matrix.shape[1])
    linked = matrix if np.all(lengths > 1) else matrix[np.flatnonzero(lengths > 1)]
    full = linked.nnz > _NEARLY_FULL * np.prod(linked.shape)
    return diagonal.astype(float), linked.toarray() if full else sp.csc_array(linked)


@dataclass(frozen=True, eq=False)
class Explicit:
    """`weight` * diag(`coefficients`) `matrix` diag(`coefficients`) on `columns`."""

    columns: Ints
    matrix: Any  # symmetric; dense or CSR
    coefficients: Floats
    weight: float

    def diagonal(self) -> Floats:
        return self.weight * self.coefficients**2 * self.matrix.diagonal()

    def row(self, at: int) -> Floats:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[at] * (self.coefficients * (self.weight * self.coefficients[at]))
        return dense(self.rows(np.array([at])))[0]

    def rows(self, chosen: Ints) -> Any:
        left = self.weight * self.coefficients[chosen, None]
        return self.matrix[chosen] * self.coefficients * left

    def block(self, chosen: Ints) -> Any:
        return self.between(chosen, chosen)

    def between(self, rows: Ints, columns: Ints) -> Any:
        left, right = self.coefficients[rows], self.coefficients[columns]
        if sp.issparse(self.matrix):
            part = self.matrix[rows][:, columns]
            return self.weight * (sp.diags_array(left) @ part @ sp.diags_array(right))
        return self.matrix[rows[:, None], columns] * right * (self.weight * left[:, None])

    def dot(self, x: Floats) -> Floats:
        x = x * self.coefficients
        used = np.flatnonzero(x)
        few = 4 * len(used) < len(x) and not sp.issparse(self.matrix)
        product = x[used] @ self.matrix[used] if few else self.matrix @ x
        return self.weight * self.coefficients * product

    def times(self, vectors: Floats) -> Floats:
        return (vectors * self.coefficients) @ self.matrix * (self.weight * self.coefficients)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """The diagonal stands in for the matrix, whose root would be costly."""
        return rng.standard_normal((count, len(self.columns))) * np.sqrt(np.abs(self.diagonal()))


@dataclass(frozen=True, eq=False)
class Factor:
    """`weight` * `matrix`' `matrix` on `columns`, with `weight` > 0."""

    columns: Ints
    matrix: Any  # dense or CSC
    weight: float
    is_lasting: bool = True  # if not, it is used too seldom for a Gram matrix to pay

    @cached_property
    def gram(self) -> Floats | None:
        height, width = self.matrix.shape
        if not self.is_lasting:
            return None
        if width > _WIDEST_GRAM or (width > height and height * width**2 > _CHEAP_GRAM):
            return None
        if sp.issparse(self.matrix) and width > _WIDEST_SPARSE_GRAM:
            return None
        return self.weight * dense(self.matrix.T @ self.matrix)

    def diagonal(self) -> Floats:
        if sp.issparse(self.matrix):
            return self.weight * np.ravel(self.matrix.multiply(self.matrix).sum(axis=0))
        return self.weight * np.einsum("ij,ij->j", self.matrix, self.matrix)

    def row(self, at: int) -> Floats:
        if self.gram is not None:
            return self.gram[at]
        column = (
            dense(self.matrix[:, [at]])[:, 0] if sp.issparse(self.matrix) else self.matrix[:, at]
        )
        return (self.weight * column) @ self.matrix

    def rows(self, chosen: Ints) -> Any:
        if self.gram is not None:
            return self.gram[chosen]
        return (self.weight * self.matrix[:, chosen].T) @ self._by_rows

    @cached_property
    def _by_rows(self) -> Any:
        """SciPy would convert a sparse matrix again for each product."""
        return sp.csr_array(self.matrix) if sp.issparse(self.matrix) else self.matrix

    def block(self, chosen: Ints) -> Any:
        return self.between(chosen, chosen)

    def between(self, rows: Ints, columns: Ints) -> Any:
        if self.gram is not None:
            return self.gram[rows[:, None], columns]
        left = self.matrix[:, rows]
        return self.weight * (left.T @ (left if columns is rows else self.matrix[:, columns]))

    def dot(self, x: Floats) -> Floats:
        used = np.flatnonzero(x)
        image = self.matrix[:, used] @ x[used] if 20 * len(used) < len(x) else self.matrix @ x
        return (self.weight * image) @ self.matrix

    def times(self, vectors: Floats) -> Floats:
        return self.weight * (vectors @ self.matrix.T) @ self.matrix

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return (
            np.sqrt(self.weight) * rng.standard_normal((count, self.matrix.shape[0])) @ self.matrix
        )


@dataclass(frozen=True, eq=False)
class Hessian:
    """The sum of diag(`separable`) and the `terms`.

    Q + diag(`deficit`) is positive semidefinite. The deficit is zero, except where rounding has
    left the user's matrix slightly indefinite.
    """

    separable: Floats
    terms: tuple[Explicit | Factor, ...] = ()
    deficit: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        object.__setattr__(self, "deficit", padded(self.deficit, self.size))

    @classmethod
    def of_array(cls, matrix: Floats) -> Hessian:
        size = len(matrix)
        return cls(np.zeros(size), (Explicit(np.arange(size), matrix, np.ones(size), 1.0),))

    @property
    def size(self) -> int:
        return len(self.separable)

    @property
    def factor_rows(self) -> int:
        """A bound on the rank of the terms."""
        return sum(term.matrix.shape[0] for term in self.terms)

    @cached_property
    def diagonal(self) -> Floats:
        total = self.separable.copy()
        for term in self.terms:
            total[term.columns] += term.diagonal()
        return total

    @cached_property
    def _places(self) -> list[Ints]:
        """For each term, where each column of Q lies in it; -1 if nowhere."""
        places = [np.full(self.size, -1) for _ in self.terms]
        for place, term in zip(places, self.terms, strict=True):
            place[term.columns] = np.arange(len(term.columns))
        return places

    @cached_property
    def _spans(self) -> list[slice | Ints]:
        """Each term's columns, as a slice where they are consecutive: slices index faster."""
        return [
            slice(c[0], c[-1] + 1) if np.all(np.diff(c) == 1) else c
            for c in (term.columns for term in self.terms)
        ]

    def add_row(self, column: int, total: Floats) -> None:
        total[column] += self.separable[column]
        for term, place, span in zip(self.terms, self._places, self._spans, strict=True):
            if (at := place[column]) >= 0:
                total[span] += term.row(at)

    @cached_property
    def row_work(self) -> int:
        """The multiplications that one row takes."""
        factors = [term for term in self.terms if isinstance(term, Factor) and term.gram is None]
        return self.size + sum(term.matrix.size for term in factors)

    def rows(self, columns: Ints) -> Floats:
        """Rows of Q, as a dense array."""
        rows = np.zeros((len(columns), self.size))
        rows[np.arange(len(columns)), columns] = self.separable[columns]
        for term, place, span in zip(self.terms, self._places, self._spans, strict=True):
            at = np.flatnonzero(place[columns] >= 0)
            for row, values in zip(at, dense(term.rows(place[columns[at]])), strict=True):
                rows[row, span] += values
        return rows

    def sparse_rows(self, columns: Ints) -> Any:
        own = (self.separable[columns], (np.arange(len(columns)), columns))
        rows = sp.csr_array(own, shape=(len(columns), self.size))
        for term, at, chosen in self._overlaps(columns):
            part = sp.coo_array(term.rows(chosen))
            entries = (part.data, (at[part.row], term.columns[part.col]))
            rows = rows + sp.csr_array(entries, shape=rows.shape)
        return rows

    def dot(self, z: Floats) -> Floats:
        product = self.separable * z
        for term, span in zip(self.terms, self._spans, strict=True):
            product[span] += term.dot(z[span])
        return product

    def times(self, vectors: Floats) -> Floats:
        """The product with each row of `vectors`."""
        product = self.separable * vectors
        for term, span in zip(self.terms, self._spans, strict=True):
            product[:, span] += term.times(vectors[:, span])
        return product

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Rows of normal random numbers, whose covariance is about Q."""
        rows = np.sqrt(self.separable) * rng.standard_normal((count, self.size))
        for term, span in zip(self.terms, self._spans, strict=True):
            rows[:, span] += term.sample(count, rng)
        return rows

    def block(self, columns: Ints) -> Floats:
        """Q on `columns`, as a dense array."""
        block = np.diag(self.separable[columns])
        for term, at, chosen in self._overlaps(columns):
            if len(at) == len(columns):
                block += dense(term.block(chosen))
            else:
                block[at[:, None], at] += dense(term.block(chosen))
        return block

    def between(self, rows: Ints, columns: Ints) -> Floats:
        """Q on these rows and columns, as a dense array."""
        block = np.zeros((len(rows), len(columns)))
        _, row, column = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
        block[row, column] = self.separable[rows[row]]
        for term, place in zip(self.terms, self._places, strict=True):
            down, across = np.flatnonzero(place[rows] >= 0), np.flatnonzero(place[columns] >= 0)
            part = dense(term.between(place[rows[down]], place[columns[across]]))
            block[... if part.shape == block.shape else np.ix_(down, across)] += part
        return block

    def sparse_parts(self, columns: Ints) -> tuple[Any, Any]:
        """Sparse P and F with Q = P + F'F on `columns`: the form that suits a sparse solver."""
        size, height, every = len(columns), 0, np.arange(len(columns))
        in_explicit = [(self.separable[columns], every, every)]
        in_factor = [(np.zeros(0), every[:0], every[:0])]
        for term, at, chosen in self._overlaps(columns):
            is_wide = term.matrix.shape[0] < len(at) or len(at) > _WIDEST_GRAM
            if isinstance(term, Factor) and is_wide:
                part = sp.coo_array(term.matrix[:, chosen] * np.sqrt(term.weight))
                in_factor.append((part.data, height + part.row, at[part.col]))
                height += term.matrix.shape[0]
            else:
                part = sp.coo_array(term.block(chosen))
                in_explicit.append((part.data, at[part.row], at[part.col]))
        return _joined(in_explicit, (size, size)), _joined(in_factor, (height, size))

    def widened(self, size: int) -> Hessian:
        """The same matrix, bordered by zeros up to `size` columns."""
        return self if size == self.size else replace(self, separable=padded(self.separable, size))

    def plus_diagonal(self, diagonal: Floats) -> Hessian:
        return replace(self, separable=self.separable + diagonal)

    def plus(self, diagonal: Floats, factors: list[Factor]) -> Hessian:
        return replace(self, separable=self.separable + diagonal, terms=(*self.terms, *factors))

    def _overlaps(self, columns: Ints) -> list[tuple[Explicit | Factor, Ints, Ints]]:
        """Each term that meets `columns`, with the places of the meeting in both."""
        found = []
        for term, place in zip(self.terms, self._places, strict=True):
            at = np.flatnonzero(place[columns] >= 0)
            if len(at):
                found.append((term, at, place[columns[at]]))
        return found


def _joined(parts: list[tuple[Floats, Ints, Ints]], shape: tuple[int, int]) -> Any:
    value, row, column = map(np.concatenate, zip(*parts, strict=True))
    matrix = sp.csc_array((value, (row, column)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
