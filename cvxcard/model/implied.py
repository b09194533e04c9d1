"""Bounds on columns that linear rows imply: x >= 0 and sum(x) = 1 give x <= 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcard.model.csr import row_of_entry
from cvxcard.utilities.arrays import Floats

_PASSES = 6
_ROUNDING = 1e-12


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
