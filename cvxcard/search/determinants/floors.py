"""Lower bounds for a log-determinant model, without the conic solver."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxcard.search.determinants.designs import is_design, loads_of
from cvxcard.search.determinants.merging import Merged
from cvxcard.search.determinants.refitting import Newton, Refit

_MOST_COLUMNS = 400  # beyond it, the dense solves of the relaxation take longer than the search
_MARGIN = 1e-9  # of the cost, for what Newton's method leaves


def closed_form_floor(merged: Merged, at: Refit) -> float | None:
    """The least cost over all M, if each of its entries is a column of its own, as in a graph.

    The base cost is replaced by its tangent, and then the best M is the inverse of its slopes.
    """
    pencil, weight = merged.pencil, merged.weight
    lines, slopes = pencil.lines, merged.own_slopes(at.u)
    row, column = np.divmod(lines.indices, pencil.side)
    used = np.diff(lines.indptr) > 0
    each_once = lines.nnz == pencil.side**2 == len(np.unique(lines.indices))
    if not each_once or used.sum() != np.sum(row <= column):
        return None
    squares = lines.multiply(lines) @ np.ones(lines.shape[1])
    inverse = pencil.change(slopes / np.where(used, squares, np.inf)) / weight
    eigenvalues = np.linalg.eigvalsh(inverse)
    if slopes[~used].any() or eigenvalues[0] <= _MARGIN * eigenvalues[-1]:
        return -np.inf
    level = merged.base.cost(at.u[merged.label]) - slopes @ at.u
    return level + weight * (
        pencil.side + np.log(eigenvalues).sum() - np.vdot(inverse, pencil.offset)
    )


def relaxed_fit(
    merged: Merged, start: Refit, check_time: Callable[[], None]
) -> tuple[Refit | None, float]:
    """The solution without the rules, and the bound from it.

    In a design with capped weights, each weight counts in the limits as a share of its cap.
    """
    rules, relaxed = merged.rules, copy.copy(merged)
    if len(merged.lower) > _MOST_COLUMNS:
        return None, -np.inf
    if is_design(merged) and rules.low[1].min() >= 0 and (loads := loads_of(merged)).size:
        capped = np.flatnonzero((loads.min(axis=1) >= 0) & (rules.most < np.inf))
        shares = np.zeros((len(capped), len(merged.lower)))
        shares[:, rules.columns] = loads[capped] / rules.high[1]
        relaxed.rows = sp.csr_array(sp.vstack([merged.rows, sp.csr_array(shares)]))
        relaxed.row_lower = np.append(merged.row_lower, np.full(len(capped), -np.inf))
        relaxed.row_upper = np.append(merged.row_upper, rules.most[capped])
    start = start._replace(row_duals=np.zeros(len(relaxed.row_lower)))
    fit = Newton(relaxed, check_time).fit(
        start, *rules.hull(rules.present, merged.lower, merged.upper)
    )
    return fit, -np.inf if fit is None else fit.cost - _MARGIN * (abs(fit.cost) + merged.weight)
