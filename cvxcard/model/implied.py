"""Bounds on columns that linear rows imply: x >= 0 and sum(x) = 1 give x <= 1."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.arrays import Floats, Ints

_PASSES = 6
_ROUNDING = 1e-12


def row_of_entry(matrix: Any) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_short_indices(matrix: Any) -> Any:
    """A CSR matrix with the 32-bit indices that SciPy's compiled routines need before 1.15."""
    parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    return sp.csr_matrix(parts, shape=matrix.shape)


def implied_bounds(
    rows: Any, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Valid bounds, never wider than the given ones. Rounding widens them, never the reverse."""
    row, column, value = row_of_entry(rows), rows.indices, rows.data
    # Write both sides of each row as value' z <= limit.
    limits = np.concatenate([row_upper, -row_lower])
    row = np.concatenate([row, row + len(row_upper)])
    column, value = np.concatenate([column, column]), np.concatenate([value, -value])
    kept = np.isfinite(limits[row]) & (value != 0)
    row, column, value = row[kept], column[kept], value[kept]
    rising = value > 0
    lower, upper = lower.copy(), upper.copy()
    for _ in range(_PASSES):
        unbounded_before = np.isinf(lower).sum() + np.isinf(upper).sum()
        least = value * np.where(rising, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        others = np.bincount(row, least, len(limits))[row] - least
        margin = _ROUNDING * (np.bincount(row, np.abs(least), len(limits)) + np.abs(limits))
        usable = np.bincount(row, endless, len(limits))[row] == endless
        bound = (limits[row] - others + margin[row]) / value
        np.minimum.at(upper, column[usable & rising], bound[usable & rising])
        np.maximum.at(lower, column[usable & ~rising], bound[usable & ~rising])
        if np.isinf(lower).sum() + np.isinf(upper).sum() in (0, unbounded_before):
            break
    return lower, upper
