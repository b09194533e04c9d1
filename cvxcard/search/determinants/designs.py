"""Designs: models in which each counted column is the weight of one outer product."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.search.determinants.fedorov import Candidates
from cvxcard.search.determinants.merging import Merged
from cvxcard.utilities.arrays import Floats

_MOST_LIMITS = 20  # each is checked for every pair of candidates


def is_design(merged: Merged) -> bool:
    rules, pencil = merged.rules, merged.pencil
    if len(rules.low) != 2 or rules.has_groups or len(rules.most) > _MOST_LIMITS:
        return False
    starts_at_zero = not (rules.low[0].any() or rules.high[0].any() or rules.on[0].any())
    adds = np.all(pencil.signs[np.isin(pencil.owners, rules.columns)] > 0)
    is_simple = np.all(pencil.ranks[rules.columns] <= 1) and np.all(rules.on[1])
    return bool(
        starts_at_zero and adds and is_simple and np.all((rules.high[1] > 0) & rules.present[1])
    )


def _weights_in_limits(merged: Merged) -> Floats:
    """Limits x counted columns, where each unit has one entry."""
    rules = merged.rules
    entries = (np.ones(len(rules.slot)), (rules.entries.unit, rules.slot))
    return (rules.weights @ sp.csr_array(entries, shape=(len(rules.prices), rules.size))).toarray()


def has_too_few(merged: Merged) -> bool:
    """Whether a limit leaves M singular on every support, so that the cost is never finite."""
    rules, pencil, weights = merged.rules, merged.pencil, _weights_in_limits(merged)
    lightest = weights.min(axis=1)
    counts = (rules.most + LIMIT_TOLERANCE)[lightest > 0] / lightest[lightest > 0]
    others = pencil.ranks.sum() - pencil.ranks[rules.columns].sum()
    offset = np.count_nonzero(np.abs(pencil.offset).sum(axis=1))  # at least its rank
    return bool(np.floor(counts.min(initial=np.inf)) + others + offset < pencil.side)


def candidates_at(merged: Merged, u: Floats, weights: Floats) -> Candidates:
    """The counted columns as candidates with these weights, while the others stay as in u."""
    rules, pencil, others = merged.rules, merged.pencil, u.copy()
    others[rules.columns] = 0.0
    vectors = np.zeros((rules.size, pencil.side))
    vectors[pencil.ranks[rules.columns] > 0], _ = pencil.part(rules.columns)
    curvature = np.bincount(merged.label, merged.base.hessian.diagonal)[rules.columns]
    costs = (merged.own_slopes(others)[rules.columns] + curvature * weights / 2) * weights
    return Candidates(
        pencil.offset + pencil.change(others),
        vectors * np.sqrt(weights)[:, None],
        (costs + rules.piece_prices[1]) / merged.weight,
        _weights_in_limits(merged),
        rules.least,
        rules.most,
    )
