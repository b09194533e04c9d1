"""The support nearest to a point: the projection onto the sparsity rules.

It is exact for prices, minimum sizes, one limit, and limits on disjoint or nested sets of entries.
For other combinations it is greedy, and in a tight corner the result may break a limit.
"""

from __future__ import annotations

import numpy as np

from cvxcard.model.csr import row_entries
from cvxcard.model.rules import LIMIT_TOLERANCE, Rules
from cvxcard.utilities.arrays import Bools, Floats, Ints

_AHEAD = 1 + 1e-9  # more than rounding, so that a child is dropped before its parent
_GENERATIONS = 30  # a deeper ancestor is left to the mending of its limit


def nearest_support(rules: Rules, z: Floats, weight: Floats | float | None = None) -> Ints:
    """The support that minimises sum(weight * distance^2) / 2 plus its price.

    `weight` is a number or one for each of `rules.columns`. Without it, prices are left out.
    """
    distance = rules.distances(z)
    if weight is None:
        return cheapest_support(rules, distance**2, np.zeros(len(rules.prices)))
    scores = weight * distance**2 / 2 + rules.piece_prices
    return cheapest_support(rules, scores, np.where(rules.members > 1, rules.prices, 0.0))


def widened(rules: Rules, support: Ints) -> Ints:
    """With each piece replaced by one that holds it and counts the same, as x <= 0 does x = 0."""
    every, on = np.arange(rules.size), rules.entries_on(support)
    for layer in range(1, len(rules.low)):
        counts_same = np.bincount(rules.slot, rules.on[layer] != on, rules.size) == 0
        below = rules.low[layer] <= rules.low[support, every]
        above = rules.high[layer] >= rules.high[support, every]
        support = np.where(counts_same & below & above, layer, support)
    return support


def onto_rules(rules: Rules, z: Floats, weight: Floats | float | None = None) -> Floats:
    """z with its counted columns moved into the pieces of `nearest_support`."""
    free = np.full(len(z), np.inf)
    return np.clip(z, *rules.bounds(nearest_support(rules, z, weight), -free, free))


def cheapest_support(rules: Rules, scores: Floats, group_prices: Floats) -> Ints:
    """Each column's lowest-scoring piece, changed where that costs least until the limits hold."""
    choice = _Choice(rules, _parents_first(rules, scores) if rules.needed.any() else scores)
    if group_prices.any():
        changes = choice.changes()
        wasteful = np.where(choice.units, changes < group_prices, changes < -group_prices)
        choice.force(np.flatnonzero(wasteful), ~choice.units[wasteful])
    for _ in range(2):  # mending one limit can break an earlier one
        for limits in rules.disjoint_limits:
            choice.mend(limits)
    return choice.support


def _parents_first(rules: Rules, scores: Floats) -> Floats:
    """Scores by which a parent gains a little more from being active than any of its children."""
    children, parents = rules.implications
    if not len(children) or len(scores) < 2:
        return scores
    active = np.where(rules.present, scores, np.inf)[1:].min(axis=0)
    own, movable = np.full(rules.size, -np.inf), np.isfinite(active) & np.isfinite(scores[0])
    own[movable] = scores[0, movable] - active[movable]
    gain = own.copy()
    for _ in range(_GENERATIONS):
        before = gain.copy()
        np.maximum.at(gain, parents, np.where(gain > 0, _AHEAD * gain, -np.inf)[children])
        if np.array_equal(before, gain):
            break
    raised, scores = np.isfinite(own) & (gain > own), scores.copy()
    scores[0, raised] = active[raised] + gain[raised]
    return scores


class _Choice:
    """The best piece of each column, among those that no limit has ruled out yet."""

    def __init__(self, rules: Rules, scores: Floats) -> None:
        self.rules = rules
        self.scores = np.where(rules.present, scores, np.inf)
        self._choose()

    def _choose(self) -> None:
        self.support = np.argmin(self.scores, axis=0)
        self.units = self.rules.units_on(self.support)
        self.load = self.rules.weights @ self.units.astype(float)
        self.excess = np.maximum(self.load - self.rules.most, self.rules.least - self.load)

    def _entry_changes(self) -> Floats:
        """The rise in score if each entry were switched."""
        rules = self.rules
        scores = self.scores[:, rules.slot]
        switched = np.where(rules.on != rules.entries_on(self.support), scores, np.inf)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                switched.min(axis=0) - scores.min(axis=0), nan=np.inf, posinf=np.inf
            )

    def changes(self) -> Floats:
        """The rise in score if each unit were switched: all entries off, or the cheapest on."""
        unit, rise = self.rules.entries.unit, self._entry_changes()
        on = self.rules.entries_on(self.support)
        opening = np.full(len(self.units), np.inf)
        np.minimum.at(opening, unit, rise)
        return np.where(self.units, np.bincount(unit[on], rise[on], len(self.units)), opening)

    def mend(self, limits: Ints) -> None:
        """Switch the cheapest units that bring these limits, on separate columns, into range."""
        rules, weights = self.rules, self.rules.weights
        load, excess = self.load, self.excess
        broken = limits[excess[limits] > LIMIT_TOLERANCE]
        if not len(broken):
            return
        rises, switched = self.changes(), []
        for limit in broken:
            units, weight = row_entries(weights, limit)
            weight = weight * (1 if load[limit] > rules.most[limit] else -1)
            helps = (self.units[units] == (weight > 0)) & np.isfinite(rises[units]) & (weight != 0)
            units, weight = units[helps], np.abs(weight[helps])
            order = np.argsort(rises[units] / weight, kind="stable")
            needed = np.searchsorted(np.cumsum(weight[order]), excess[limit] - LIMIT_TOLERANCE) + 1
            switched.append(units[order[:needed]])
        units = np.concatenate(switched)
        self.force(units, ~self.units[units])

    def force(self, units: Ints, on: Bools) -> None:
        """Rule out the pieces that go against these units' new states."""
        rules, unit = self.rules, self.rules.entries.unit
        closing = np.isin(unit, units[~on])
        opening = np.flatnonzero(np.isin(unit, units[on]))
        if len(opening):
            opening = opening[np.argsort(self._entry_changes()[opening], kind="stable")]
            opening = opening[np.unique(unit[opening], return_index=True)[1]]
        banned = rules.on & closing
        banned[:, opening] = ~rules.on[:, opening]
        layer, entry = np.nonzero(banned)
        narrowed = self.scores.copy()
        narrowed[layer, rules.slot[entry]] = np.inf
        self.scores = np.where(np.isfinite(narrowed).any(axis=0), narrowed, self.scores)
        self._choose()
