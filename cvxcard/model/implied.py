"""Bounds on columns that linear rows imply: x >= 0 and sum(x) = 1 give x <= 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcard.model.csr import row_of_entry
from cvxcard.utilities.arrays import Floats

_PASSES = 6  # enough for the usual chain of a budget, a lifted column and an epigraph
_MOST_PASSES = 50  # a chain is followed one link a pass, and bounds may creep for ever
_VISITS = 2e6  # of matrix entries, that thorough propagation may spend beyond those passes
_PROGRESS = 0.05  # of a column's range; a pass that gains less everywhere is the last
_ROUNDING = 1e-12  # of the size of a row's terms


def implied_bounds(
    rows: Any,
    row_lower: Floats,
    row_upper: Floats,
    lower: Floats,
    upper: Floats,
    thorough: bool = False,
) -> tuple[Floats, Floats]:
    """Valid bounds, never wider than the given ones. Rounding widens them, never the reverse.

    The passes end once no more bounds become finite or, if `thorough`, once they stop narrowing.
    """
    row, column, value = row_of_entry(rows), rows.indices, rows.data
    # Write both sides of each row as value' z <= limit.
    limits = np.concatenate([row_upper, -row_lower])
    row = np.concatenate([row, row + len(row_upper)])
    column, value = np.concatenate([column, column]), np.concatenate([value, -value])
    kept = np.isfinite(limits[row]) & (value != 0)
    row, column, value = row[kept], column[kept], value[kept]
    rising = value > 0
    lower, upper = lower.copy(), upper.copy()
    more = min(int(_VISITS / (1 + len(row))), _MOST_PASSES) if thorough else 0
    for _ in range(_PASSES + more):
        width = upper - lower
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
        settled = np.isinf(lower).sum() + np.isinf(upper).sum() in (0, unbounded_before)
        narrowing = thorough and np.any(upper - lower < (1 - _PROGRESS) * width)
        if (settled and not narrowing) or np.any(lower > upper):
            break
    return lower, upper
