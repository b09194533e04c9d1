"""The one description of the sparsity rules, for the search, the projections and the proofs.

An *entry* is on when one column of z differs from an anchor, or lies on one side of it. An
*indicator* is on when any of its entries is: a group, or one entry alone. *Limits* and *prices* are
linear in the indicators. Each counted column's range is cut into *disjuncts* (see `disjuncts`), and
a *support* picks one disjunct for each. That fixes which entries may be on, and leaves a convex
problem with bounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model import disjuncts
from cvxcard.model.csr import row_entries, row_of_entry
from cvxcard.model.program import Program
from cvxcard.utilities.arrays import Bools, Floats, Ints, padded

LIMIT_TOLERANCE = 1e-9  # rounding in a sum of weights; the smallest weight of a limit is 1


class Entries(NamedTuple):
    """Entry e is on if z[column[e]] - anchor[e] is not zero and side[e] is 0 or its sign."""

    column: Ints
    anchor: Floats
    side: Ints
    indicator: Ints


class Sizes(NamedTuple):
    """z[column] equals `anchor` or lies at least `size` from it; on one `side` only, unless 0."""

    column: Ints
    anchor: Floats
    size: Floats
    side: Ints


@dataclass(frozen=True, eq=False)
class Rules:
    """least <= weights @ indicators <= most, at a cost of prices @ indicators.

    A support is an array with one disjunct number for each of `columns`. Disjunct 0 is the one
    that counts least: nearly always the point at which the column is zero.
    """

    entries: Entries
    sizes: Sizes
    weights: Any  # CSR, limits x indicators
    least: Floats
    most: Floats
    prices: Floats
    columns: Ints  # the columns of z that a rule speaks of, ascending
    slot: Ints  # each entry's place in `columns`
    low: Floats  # disjuncts x columns; inf where a column has no such disjunct
    high: Floats
    on: Bools  # disjuncts x entries: whether the entry counts in that disjunct of its column

    @classmethod
    def build(
        cls,
        entries: Entries,
        sizes: Sizes,
        limits: tuple[Any, Floats, Floats],
        prices: Floats,
        lower: Floats,
        upper: Floats,
        charged: Bools | None = None,
    ) -> Rules:
        """`charged` marks indicators that weigh on a constraint outside the rules."""
        weights, least, most = limits
        least, most = _rounded_limits(weights, least, most)
        columns, slots = np.unique(np.append(entries.column, sizes.column), return_inverse=True)
        slot = slots[: len(entries.column)]
        low = high = np.zeros((1, 0))
        if len(columns):
            gaps = np.where([sizes.side <= 0, sizes.side >= 0], sizes.size, 0.0)
            low, high = disjuncts.cut(
                lower[columns],
                upper[columns],
                slots,
                np.append(entries.anchor, sizes.anchor),
                np.hstack([np.zeros((2, len(slot))), gaps]),
                np.append(entries.side != 0, np.zeros(len(sizes.size), bool)),
            )
        on = _switched_on(entries, low[:, slot], high[:, slot])

        row = row_of_entry(weights)
        share = np.abs(weights.data) / np.maximum(np.abs(most[row]), 1.0)
        # The disjunct that takes least of the limits, prices and charges goes first.
        burden = np.bincount(weights.indices, share, len(prices)).astype(float)
        burden[prices != 0] += 1
        if charged is not None:
            burden[charged] += 1
        activity = np.array(
            [np.bincount(slot, row * burden[entries.indicator], len(columns)) for row in on]
        )
        order = np.lexsort((activity, low != high, low > high), axis=0)
        every = np.arange(len(columns))
        low, high = low[order, every], high[order, every]
        on = on[order[:, slot], np.arange(len(slot))]
        return cls(entries, sizes, weights, least, most, prices, columns, slot, low, high, on)

    @cached_property
    def size(self) -> int:
        return len(self.columns)

    @cached_property
    def present(self) -> Bools:
        """Disjuncts x columns: which exist."""
        return self.low <= self.high

    @cached_property
    def members(self) -> Ints:
        """The number of entries in each indicator."""
        return np.bincount(self.entries.indicator, minlength=len(self.prices))

    @cached_property
    def has_groups(self) -> bool:
        return bool(np.any(self.members > 1))

    @cached_property
    def is_plain(self) -> bool:
        """Whether each counted column counts once, by itself and on both sides, at any size."""
        counts_once = np.all(np.bincount(self.slot, minlength=self.size) == 1)
        has_extras = self.has_groups or self.sizes.size.any() or self.entries.side.any()
        return bool(counts_once and not has_extras)

    @cached_property
    def needed(self) -> Bools:
        """The indicators that a limit may need on."""
        needed, weight = np.zeros(len(self.prices), bool), self.weights.data
        if np.any(self.least > -np.inf) or np.any(weight < 0):
            smallest, largest = self.activity_range(self.present)
            row = row_of_entry(self.weights)
            binds = np.where(weight > 0, (self.least > smallest)[row], (self.most < largest)[row])
            needed[self.weights.indices[binds & (weight != 0)]] = True
        return needed

    @cached_property
    def implications(self) -> tuple[Ints, Ints]:
        """The slots of the child and the parent in each limit that says only child <= parent."""
        weights, slot_of = self.weights, np.full(len(self.prices), -1)
        slot_of[self.entries.indicator] = self.slot
        slot_of[(self.members != 1) | self.indicators(self.on[0])] = -1
        pairs = np.flatnonzero(np.diff(weights.indptr) == 2)
        at = weights.indptr[pairs] + np.array([[0], [1]])
        at = np.where(weights.data[at[0]] > 0, at, at[::-1])
        slots = slot_of[weights.indices[at]]
        plain = (weights.data[at].T == (1, -1)).all(axis=1) & (slots >= 0).all(axis=0)
        forward, backward = (plain & (end[pairs] == 0) for end in (self.most, self.least))
        children, parents = np.hstack([slots[:, forward], slots[::-1, backward]])
        return children, parents

    @cached_property
    def disjunct_prices(self) -> Floats:
        """Disjuncts x columns: the prices of the one-entry indicators that each turns on."""
        own = np.where(self.members == 1, self.prices, 0.0)[self.entries.indicator]
        return np.array([np.bincount(self.slot, row * own, self.size) for row in self.on], float)

    @cached_property
    def disjoint_limits(self) -> list[Ints]:
        """The limits, narrow ones first, in batches within which no two share a column."""
        if len(self.most) <= 1:
            return [np.arange(len(self.most))]
        members = (np.ones(len(self.slot)), (self.entries.indicator, self.slot))
        reach = abs(self.weights) @ sp.csr_array(members, shape=(len(self.prices), self.size))
        batches: list[list[int]] = []
        batch_of = np.full(self.size, -1)
        for limit in np.argsort(np.diff(self.weights.indptr), kind="stable"):
            columns, _ = row_entries(reach, limit)
            batch_of[columns] = batch = batch_of[columns].max(initial=-1) + 1
            if batch == len(batches):
                batches.append([])
            batches[batch].append(limit)
        return [np.array(batch) for batch in batches]

    def restricted(self, slots: Ints) -> Rules:
        """The rules on some of the columns (ascending). The others must count nothing at zero."""
        place = np.full(self.size, -1)
        place[slots] = np.arange(len(slots))
        kept = place[self.slot] >= 0
        return replace(
            self,
            entries=Entries._make(part[kept] for part in self.entries),
            columns=self.columns[slots],
            slot=place[self.slot[kept]],
            low=self.low[:, slots],
            high=self.high[:, slots],
            on=self.on[:, kept],
        )

    def with_limits(self, weights: Any, most: Floats) -> Rules:
        """The rules with `weights` @ indicators <= `most` too."""
        weights, least, most = normalised(weights, np.full(len(most), -np.inf), most)
        stacked = sp.csr_array(sp.vstack([self.weights, weights]))
        least, most = np.append(self.least, least), np.append(self.most, most)
        return replace(self, weights=stacked, least=least, most=most)

    def extended(
        self, entries: Entries, sizes: Sizes, limits: tuple[Any, Floats, Floats], program: Program
    ) -> Rules:
        """With more entries, whose indicators follow the old ones, more sizes and limits."""
        weights, least, most = normalised(*limits)
        old = self.weights.copy()
        old.resize((len(self.most), weights.shape[1]))
        entries = entries._replace(indicator=len(self.prices) + entries.indicator)
        return Rules.build(
            Entries._make(map(np.append, self.entries, entries)),
            Sizes._make(map(np.append, self.sizes, sizes)),
            (
                sp.csr_array(sp.vstack([old, weights])),
                np.append(self.least, least),
                np.append(self.most, most),
            ),
            padded(self.prices, weights.shape[1]),
            program.lower,
            program.upper,
        )

    def empty_support(self) -> Ints:
        return np.zeros(self.size, np.int64)

    def zero_values(self) -> Floats:
        """What zero means for each column: its anchor, or the point of disjunct 0 nearest 0."""
        return np.clip(0.0, self.low[0], self.high[0])

    def entries_on(self, support: Ints) -> Bools:
        return self.on[support[self.slot], np.arange(len(self.slot))]

    def indicators(self, entries_on: Bools) -> Bools:
        return np.bincount(self.entries.indicator, entries_on, len(self.prices)) > 0

    def indicators_on(self, support: Ints) -> Bools:
        return self.indicators(self.entries_on(support))

    def activity(self, support: Ints) -> Floats:
        """What the support takes of each limit."""
        return self.weights @ self.indicators_on(support).astype(float)

    def excess(self, support: Ints) -> float:
        """By how much the support breaks the limits, in all."""
        activity = self.activity(support)
        return float(np.maximum(activity - self.most, self.least - activity).clip(min=0).sum())

    def is_active(self, support: Ints) -> Bools:
        """The columns that are not held at their zero point."""
        return (support != 0) | (self.low[0] != self.high[0])

    def price(self, support: Ints) -> float:
        return float(self.prices @ self.indicators_on(support)) if self.prices.any() else 0.0

    def allows(self, support: Ints) -> bool:
        """Whether the support's disjuncts exist and it keeps every limit."""
        activity = self.activity(support)
        within = (activity <= self.most + LIMIT_TOLERANCE) & (
            activity >= self.least - LIMIT_TOLERANCE
        )
        return bool(within.all() and self.present[support, np.arange(self.size)].all())

    def bounds(self, support: Ints, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Copies of the bounds on z, narrowed to the support's disjuncts."""
        lower, upper, every = lower.copy(), upper.copy(), np.arange(self.size)
        lower[self.columns] = self.low[support, every]
        upper[self.columns] = self.high[support, every]
        return lower, upper

    def hull(self, allowed: Bools, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Copies of the bounds on z, narrowed to the span of the allowed disjuncts."""
        lower, upper = lower.copy(), upper.copy()
        lower[self.columns] = np.where(allowed, self.low, np.inf).min(axis=0)
        upper[self.columns] = np.where(allowed, self.high, -np.inf).max(axis=0)
        return lower, upper

    def relaxed_bounds(self, program: Program) -> tuple[Floats, Floats]:
        return self.hull(self.present, program.lower, program.upper)

    def indicator_range(self, allowed: Bools) -> tuple[Bools, Bools]:
        """Those that are on in every support of allowed disjuncts, and those on in some."""
        usable = allowed[:, self.slot]
        always = np.logical_and.reduce(self.on | ~usable)
        return self.indicators(always), self.indicators(np.logical_or.reduce(self.on & usable))

    @cached_property
    def lowest_price(self) -> float:
        """A lower bound on the price of any support."""
        if not self.prices.any():
            return 0.0
        return float(self.prices @ np.where(self.prices > 0, *self.indicator_range(self.present)))

    def activity_range(self, allowed: Bools) -> tuple[Floats, Floats]:
        """Bounds on `weights @ indicators` over the supports of allowed disjuncts."""
        always, sometimes = (on[self.weights.indices] for on in self.indicator_range(allowed))
        row, weight, count = row_of_entry(self.weights), self.weights.data, len(self.most)
        return (
            np.bincount(row, weight * np.where(weight > 0, always, sometimes), count).astype(float),
            np.bincount(row, weight * np.where(weight > 0, sometimes, always), count).astype(float),
        )

    @cached_property
    def is_contradictory(self) -> bool:
        """True proves that no support keeps the limits."""
        smallest, largest = self.activity_range(self.present)
        broken = np.maximum(smallest, self.least) > np.minimum(largest, self.most) + LIMIT_TOLERANCE
        return bool(broken.any() or not self.present.any(axis=0).all())

    def vanishing(self, indicators: Bools) -> Bools:
        """The entries of these indicators that count however near they come to their anchors."""
        anchor = self.entries.anchor
        if not indicators.any():
            return np.zeros(len(anchor), bool)
        touches = (self.low[:, self.slot] <= anchor) & (anchor <= self.high[:, self.slot])
        return indicators[self.entries.indicator] & (touches & self.on).any(axis=0)

    def distances(self, z: Floats) -> Floats:
        """Disjuncts x columns: how far z is from each."""
        values = z[self.columns]
        return np.maximum(np.maximum(self.low - values, values - self.high), 0.0)

    def support_of(self, z: Floats, tolerance: Floats | float = 0.0) -> Ints:
        """The nearest disjuncts; of those within `tolerance` of z, the one that counts least."""
        distance = self.distances(z)
        return np.argmin(np.where(distance <= tolerance, 0.0, distance), axis=0)


def support_key(support: Ints) -> bytes:
    """A key for a dict. It is short, as a support may have few entries among very many."""
    active = np.flatnonzero(support)
    return np.append(active, support[active]).astype(np.int32).tobytes()


def normalised(weights: Any, least: Floats, most: Floats) -> tuple[Any, Floats, Floats]:
    """Limits whose smallest weight is 1: `-2 * card(x) <= -2 * K` becomes `card(x) >= K`."""
    row, step = row_of_entry(weights), np.full(len(most), np.inf)
    np.minimum.at(step, row, np.where(weights.data != 0, np.abs(weights.data), np.inf))
    step = np.where(step < np.inf, step, 1.0)
    step[np.bincount(row, weights.data > 0, len(most)) == 0] *= -1
    least, most = np.where(step > 0, (least, most), (most, least)) / step
    parts = (weights.data / step[row], weights.indices, weights.indptr)
    return sp.csr_array(parts, shape=weights.shape), least, most


def _switched_on(entries: Entries, low: Floats, high: Floats) -> Bools:
    slack = disjuncts.SAME_POINT * np.abs(entries.anchor)
    above, below = high > entries.anchor + slack, low < entries.anchor - slack
    return (above & (entries.side >= 0)) | (below & (entries.side <= 0))


def _rounded_limits(weights: Any, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """A count is whole, so `card(x) <= 2.5` is `card(x) <= 2`."""
    fractional = np.bincount(
        row_of_entry(weights), weights.data != np.rint(weights.data), len(most)
    )
    return (
        np.where(fractional == 0, np.ceil(least - LIMIT_TOLERANCE), least),
        np.where(fractional == 0, np.floor(most + LIMIT_TOLERANCE), most),
    )
