"""Small helpers for CSR matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.utilities.arrays import Floats, Ints


def row_entries(matrix: Any, row: Any) -> tuple[Ints, Floats]:
    """The columns and values stored in one row, as views. SciPy's own indexing is far slower."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[span], matrix.data[span]


def row_of_entry(matrix: Any) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_short_indices(matrix: Any) -> Any:
    """A CSR matrix with the 32-bit indices that SciPy's compiled routines need before 1.15."""
    parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    return sp.csr_matrix(parts, shape=matrix.shape)


def placed(matrix: Any, columns: Ints, width: int) -> Any:
    """A dense or CSR matrix as the ascending `columns` of a wider CSR matrix."""
    height, columns = matrix.shape[0], columns.astype(np.int32)
    if sp.issparse(matrix):
        parts = (matrix.data.copy(), columns[matrix.indices], matrix.indptr.copy())
    else:  # far faster than SciPy's own conversion
        starts = np.arange(height + 1) * len(columns)
        parts = (matrix.flatten(), np.tile(columns, height), starts.astype(np.int32))
    wide = sp.csr_array(parts, shape=(height, width))
    wide.eliminate_zeros()
    return wide
