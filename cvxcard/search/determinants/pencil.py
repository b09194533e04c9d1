"""The matrix M(u) = offset + sum(u[j] B[j]), with each B[j] as a few signed outer products.

With those, the slopes and curvatures of log det M need only products of vectors with its inverse.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcard.utilities.arrays import Floats, Ints, dense

_NULL = 1e-11  # of a B's largest eigenvalue; smaller ones are rounding
_SINGULAR = 1e-13  # of a diagonal entry: a smaller pivot of the Cholesky factor is rounding
_CHUNK_ENTRIES = 2_000_000  # 16 MB


class Pencil:
    def __init__(self, matrix: Any, offset: Floats) -> None:
        """Column j of `matrix` is B[j], flattened."""
        self.offset, self.side = offset, len(offset)
        self.lines = sp.csr_array(matrix.T)
        self.lines.eliminate_zeros()
        owners, self.signs, self.vectors = _outer_products(self.lines, self.side)
        if len(self.signs) * self.side <= _CHUNK_ENTRIES:  # SciPy is slow on small matrices
            self.vectors = self.vectors.toarray()
        self.ranks = np.bincount(owners, minlength=self.lines.shape[0])
        self.owners, self._firsts = owners, np.cumsum(self.ranks) - self.ranks
        self._spread = sp.csr_array(self.lines.T)

    def change(self, step: Floats) -> Floats:
        return (self._spread @ step).reshape(self.offset.shape)

    def whitening(self, u: Floats) -> Floats | None:
        """The inverse of M's lower Cholesky factor; None unless M is positive definite."""
        matrix = self.offset + self.change(u)
        factor, failed = lapack.dpotrf(matrix, lower=1, clean=1)
        if failed or not np.all(factor.diagonal() ** 2 > _SINGULAR * matrix.diagonal()):
            return None
        return lapack.dtrtri(factor, lower=1)[0]

    def slopes(self, whitening: Floats) -> Floats:
        """The gradient of -log det M."""
        return -(self.lines @ (whitening.T @ whitening).ravel())

    def part(self, columns: Ints) -> tuple[Floats, Any]:
        """These columns' vectors, and the signs with which each column sums their products."""
        ranks = self.ranks[columns]
        place = np.repeat(np.arange(len(columns)), ranks)
        chosen = np.arange(len(place)) + (self._firsts[columns] + ranks - np.cumsum(ranks))[place]
        parts = (self.signs[chosen], np.arange(len(place)), np.append(0, np.cumsum(ranks)))
        return dense(self.vectors[chosen]), sp.csr_array(parts, shape=(len(columns), len(place)))

    def sizes(self, whitening: Floats) -> Floats:
        """About the root of each column's own curvature in -log det M."""
        chunk = _CHUNK_ENTRIES // self.side
        parts = (
            self.vectors[k : k + chunk] @ whitening.T for k in range(0, len(self.signs), chunk)
        )
        lengths = np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])
        return np.sqrt(np.bincount(self.owners, lengths**2, len(self.ranks)))


def curvature_on(part: tuple[Floats, Any], whitening: Floats) -> Floats:
    """The Hessian of -log det M on the columns of a `Pencil.part`."""
    vectors, sums = part
    white = vectors @ whitening.T
    return sums @ (sums @ np.square(white @ white.T)).T


def _outer_products(lines: Any, side: int) -> tuple[Ints, Floats, Any]:
    """The owner, the sign and the vector of each product, by owner.

    Each B is decomposed on the rows that it touches, together with all others of that size.
    """
    entries = sp.coo_array(lines)
    owner, (row, column) = entries.row.astype(np.int64), np.divmod(entries.col, side)
    touched = np.unique(owner * side + row)
    counts = np.bincount(touched // side, minlength=lines.shape[0])
    firsts = np.cumsum(counts) - counts
    row, column = (
        np.searchsorted(touched, owner * side + i) - firsts[owner] for i in (row, column)
    )
    owners, signs, blocks = [], [], []
    for size in np.unique(counts[counts > 0]):
        members, mine = np.flatnonzero(counts == size), counts[owner] == size
        matrices = np.zeros((len(members), size, size))
        place = np.searchsorted(members, owner[mine])
        matrices[place, row[mine], column[mine]] = entries.data[mine]
        values, vectors = np.linalg.eigh(matrices)
        member, k = np.nonzero(np.abs(values) > _NULL * np.abs(values).max(axis=1, keepdims=True))
        data = vectors[member, :, k] * np.sqrt(np.abs(values[member, k, None]))
        places = touched[firsts[members[member], None] + np.arange(size)] % side
        parts = (data.ravel(), places.ravel(), size * np.arange(len(k) + 1))
        blocks.append(sp.csr_array(parts, shape=(len(k), side)))
        owners.append(members[member])
        signs.append(np.sign(values[member, k]))
    order = np.argsort(np.concatenate(owners), kind="stable")
    vectors = sp.csr_array(sp.vstack(blocks, format="csr"))
    return np.concatenate(owners)[order], np.concatenate(signs)[order], vectors[order]
