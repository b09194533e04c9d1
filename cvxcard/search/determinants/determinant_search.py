"""The search for a cost with a log-determinant.

A design starts with Fedorov's exchanges. The local search on quadratic models does the rest.
"""

from __future__ import annotations

import math

import numpy as np

from cvxcard.model.model import Model
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.determinants.designs import candidates_at, has_too_few, is_design
from cvxcard.search.determinants.determinant_fitter import DeterminantFitter
from cvxcard.search.determinants.fedorov import Exchanges
from cvxcard.search.determinants.merging import Merged
from cvxcard.search.local.sequential import SequentialSearch
from cvxcard.utilities.arrays import Floats

_SINGULAR = 1e-9  # of the largest eigenvalue


def has_determinant(model: Model) -> bool:
    return (
        model.smooth is not None and model.smooth.determinant is not None and model.rules.size > 0
    )


def search_determinant(run: Run) -> None:
    assert run.model.smooth is not None and run.model.smooth.determinant is not None
    merged = Merged(run.model, run.model.smooth.determinant)
    if is_design(merged) and has_too_few(merged):
        run.raise_bound(np.inf, certified=True)
        return
    fitter = DeterminantFitter(run, merged)
    local = SequentialSearch(run, fitter)
    run.raise_bound(_full_graph_bound(merged, fitter.near.u) + merged.rules.lowest_price)
    try:
        if not (is_design(merged) and _exchange(run, fitter)):
            local.search()
    finally:
        run.work += local.work
    if run.best is None:
        raise Unsuited("no support that was tried has a finite cost")
    u = np.zeros(len(merged.lower))  # a quadratic term has a better tangent at the best point
    u[merged.label] = run.best.solution.z[: len(merged.label)]
    run.raise_bound(_full_graph_bound(merged, u) + merged.rules.lowest_price)
    run.record_best()


def _exchange(run: Run, fitter: DeterminantFitter) -> bool:
    """A descent gives typical weights, and a tabu search at those follows.

    Returns whether the weights are all at their upper bounds, so that it has searched the model.
    """
    merged, rules = fitter.merged, fitter.merged.rules
    chosen, upper = np.zeros(rules.size, bool), rules.high[1]
    for is_first in (True, False):
        u = fitter.near.u.copy()
        level = u[rules.columns]
        is_at_bounds = np.all((level == 0) | (level == upper)) and np.isfinite(upper).all()
        typical = level[level > 0].mean() if np.any(level > 0) else 1.0
        weights = upper if is_at_bounds else np.clip(typical, rules.low[1], upper)
        exchanges = Exchanges(candidates_at(merged, u, weights), run)
        chosen = exchanges.descend(chosen) if is_first else exchanges.search(chosen)
        run.work += exchanges.work
        u[rules.columns] = weights * chosen
        support = merged.model_support(chosen.astype(np.int64))
        near = fitter.fit_at(support, fitter.newton.iterate_at(u) or fitter.near)
        if (fit := fitter.fit([support], near, math.inf)[0]) is None:
            return False
        fitter.near = fit.multipliers
        fitter.offer(fit)
        run.record_best()
    is_alone = len(u) == rules.size and not len(merged.row_lower)
    return bool(run.best and is_alone and is_at_bounds and np.array_equal(fitter.near.u, u))


def _full_graph_bound(merged: Merged, u: Floats) -> float:
    """The least cost over all M, if each of its entries is a column of its own, as in a graph.

    The base cost is replaced by its tangent at u, and then the best M is the inverse of its slopes.
    """
    pencil, lines, slopes = merged.pencil, merged.pencil.lines, merged.own_slopes(u)
    row, column = np.divmod(lines.indices, pencil.side)
    used = np.diff(lines.indptr) > 0
    each_once = lines.nnz == pencil.side**2 == len(np.unique(lines.indices))
    if not each_once or used.sum() != np.sum(row <= column):
        return -math.inf
    squares = lines.multiply(lines) @ np.ones(lines.shape[1])
    inverse = pencil.change(slopes / np.where(used, squares, np.inf)) / merged.weight
    eigenvalues = np.linalg.eigvalsh(inverse)
    if slopes[~used].any() or eigenvalues[0] <= _SINGULAR * eigenvalues[-1]:
        return -math.inf
    least = pencil.side + np.log(eigenvalues).sum() - np.vdot(inverse, pencil.offset)
    return float(merged.base.cost(u[merged.label]) - slopes @ u + merged.weight * least)
