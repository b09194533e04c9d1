"""Finds the chains in a model: each counted column is the difference of two neighbouring levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_of_entry, with_short_indices
from cvxcard.model.disjuncts import SAME_POINT
from cvxcard.model.program import Program
from cvxcard.model.rules import LIMIT_TOLERANCE, Rules
from cvxcard.utilities.arrays import Floats, Ints

NONE = -1


class Chains(NamedTuple):
    """The samples in order, chain after chain. Chains that share their jumps are *channels*."""

    columns: Ints  # samples x channels: the levels
    rows: Ints  # samples x channels: the row that ties a level to the one before it, or NONE
    slots: Ints  # samples x channels: that row's counted column, as a place in the rules
    prices: Floats  # of a jump just before each sample; zero where a chain begins
    limits: Ints  # the limit that counts that jump, or NONE
    owners: Ints  # the limit that counts any jump of each sample's chain, or NONE; ascending
    most: Ints  # the jumps that each limit allows


def may_be_chains(program: Program, rules: Rules) -> bool:
    """A quick test of the rules and the rows, which nearly all other models fail."""
    return bool(
        0 < rules.size <= len(program.row_lower)
        and len(rules.low) == 2
        and np.all((rules.low[1] == -np.inf) & (rules.high[1] == np.inf))
        and np.all(rules.least == -np.inf)
        and rules.prices.min(initial=0.0) >= 0
    )


def find_chains(program: Program, rules: Rules) -> Chains | None:
    """None unless all rows are differences along chains, and the rules only count their jumps."""
    if (found := _differences(program, rules)) is None:
        return None
    ends, slot_of_row = found
    is_level = program.lower < program.upper
    is_level[ends], is_level[rules.columns] = True, False
    if (ordered := _in_order(ends, is_level)) is None:
        return None
    columns, rows = (part[:, None] for part in ordered)
    chains = int(np.sum(rows == NONE))
    if rules.has_groups:
        if len(rows) % chains or np.any(rows[:: len(rows) // chains] != NONE):
            return None
        columns, rows = (part.reshape(chains, -1).T for part in ordered)
    slots = np.where(rows == NONE, NONE, slot_of_row[rows])
    if (counted := _counts(rules, slots)) is None:
        return None
    prices, limits, most = counted
    chain = np.cumsum(rows[:, 0] == NONE) - 1
    owners = np.full(chains, NONE)
    np.maximum.at(owners, chain, limits)
    if np.any((limits != NONE) & (limits != owners[chain])):
        return None
    order = np.argsort(owners[chain], kind="stable")
    by_sample = (columns, rows, slots, prices, limits, owners[chain])
    return Chains._make([*(part[order] for part in by_sample), most])


def _differences(program: Program, rules: Rules) -> tuple[Ints, Ints] | None:
    """Each row's two levels and its counted column, if that is zero just when they are equal."""
    rows = program.rows
    if rows.shape[0] != rules.size or np.any(np.diff(rows.indptr) != 3):
        return None
    slot_of = np.full(program.size, NONE)
    slot_of[rules.columns] = np.arange(rules.size)
    is_counted = slot_of[rows.indices] != NONE
    if np.any(is_counted.reshape(-1, 3).sum(axis=1) != 1):
        return None
    slots, weight = slot_of[rows.indices[is_counted]], rows.data[is_counted]
    left, right = rows.data[~is_counted].reshape(-1, 2).T
    at_zero = weight * rules.low[0, slots]
    plain = (np.abs(left + right) < SAME_POINT * np.abs(left)) & (weight != 0)
    for side in (program.row_lower, program.row_upper):
        plain &= np.abs(side - at_zero) <= SAME_POINT * np.abs(at_zero)
    if not plain.all() or np.bincount(slots).max() > 1:
        return None
    return rows.indices[~is_counted].reshape(-1, 2), slots


def _in_order(ends: Ints, is_level: np.ndarray) -> tuple[Ints, Ints] | None:
    """The levels along their chains, and the row before each. None for a fork or a ring."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    size, (left, right) = len(is_level), ends.T

    def graph(tails: Ints, heads: Ints) -> sp.csr_matrix:
        edges = (np.ones(len(tails)), (tails, heads))
        return with_short_indices(sp.csr_array(edges, shape=(size + 1, size + 1)))

    degree = np.bincount(ends.ravel(), minlength=size)
    count, chain = connected_components(graph(left, right), directed=False)
    if degree.max() > 2 or count != size + 1 - len(ends):
        return None
    # One search, from an extra node that is joined to one end of each chain.
    tips = np.flatnonzero(is_level & (degree < 2))
    firsts = tips[np.unique(chain[tips], return_index=True)[1]]
    joined = graph(np.append(left, np.full(len(firsts), size)), np.append(right, firsts))
    reached, before = breadth_first_order(joined, size, directed=False)
    columns = reached[1:][np.argsort(chain[reached[1:]], kind="stable")].astype(np.int64)
    row_before = np.full(size, NONE)
    row_before[np.where(before[right] == left, right, left)] = np.arange(len(ends))
    return columns, row_before[columns]


def _counts(rules: Rules, slots: Ints) -> tuple[Floats, Ints, Ints] | None:
    """Each jump's price and limit, and the limits. None unless a jump is in one limit at most."""
    samples, channels = slots.shape
    sample_of = np.empty(rules.size, np.int64)
    sample_of[slots[slots != NONE]] = np.nonzero(slots != NONE)[0]
    indicator, weights = rules.entries.indicator, rules.weights
    sample = np.zeros(len(rules.prices), np.int64)
    sample[indicator] = sample_of[rules.slot]
    shared = np.all(rules.members == channels) and np.all(
        sample[indicator] == sample_of[rules.slot]
    )
    if not shared or rules.on[0].any() or not rules.on[1].all():
        return None
    if channels > 1 and len(np.unique(indicator * rules.size + rules.slot)) < len(indicator):
        return None
    limit, counted = row_of_entry(weights), sample[weights.indices]
    each = np.ones(len(rules.most))
    each[limit] = weights.data
    if np.any((weights.data != each[limit]) | (weights.data <= 0)):
        return None
    if np.bincount(counted, minlength=1).max() > 1:
        return None
    limits = np.full(samples, NONE)
    limits[counted] = limit
    most = np.floor(np.minimum((rules.most + LIMIT_TOLERANCE) / each, samples)).astype(np.int64)
    return np.bincount(sample, rules.prices, samples).astype(float), limits, most
