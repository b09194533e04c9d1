"""Estimates the change in cost of every add, drop and swap, and keeps the best that the rules allow.

The estimate is exact as long as no other bound or row starts or ceases to bind: it is the Schur
complement of the swept table, which costs a few operations for each pair of columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.arrays import Floats, Ints
from cvxcard.compiled import inner, kernel
from cvxcard.model.implied import row_of_entry
from cvxcard.model.rules import LIMIT_TOLERANCE, Rules
from cvxcard.search.sweeps import DIAGONAL, DUAL, PRIMAL, ROW

# The planes of `pieces`, each layers x columns. DOWN and UP are measured from the rest value,
# PRICE from the rest piece's. Pieces of one KIND load the limits alike. EXTRA is scratch.
LOW, HIGH, DOWN, UP, PRICE, KIND, EXTRA = range(7)
_NEVER = 1e300


class Tally(NamedTuple):
    """The limits, laid out for counting. A link ties an entry to a limit that its unit is in.

    The prices of groups are one more limit, the last, which has no ends.
    """

    starts: Ints  # of each column's links
    links: Ints  # for each: its counter, its limit, and whether it is on in each layer
    weights: Floats
    counters: Ints  # for each unit in each limit: how many of its entries are on
    limits: Floats  # for each: its load, least and most


def tally_of(rules: Rules, worth: float) -> Tally:
    """The tally of the rest support, with prices multiplied by `worth`."""
    weights = rules.weights
    grouped = np.flatnonzero((rules.members > 1) & (rules.prices != 0))
    unit = np.append(weights.indices, grouped)
    limit = np.append(row_of_entry(weights), np.full(len(grouped), len(rules.most)))
    weight = np.append(weights.data, worth * rules.prices[grouped])
    by_unit = np.argsort(unit, kind="stable")
    first = np.searchsorted(unit[by_unit], np.arange(len(rules.prices) + 1))
    entry = np.argsort(rules.slot, kind="stable")
    lengths = np.diff(first)[rules.entries.unit[entry]]
    offsets = first[rules.entries.unit[entry]] + lengths - np.cumsum(lengths)
    counter = by_unit[np.arange(lengths.sum()) + np.repeat(offsets, lengths)]
    entry = np.repeat(entry, lengths)
    counters = np.bincount(counter, rules.on[0, entry], len(unit)).astype(np.int64)
    load = np.bincount(limit, weight * (counters > 0), len(rules.most) + 1)
    return Tally(
        np.searchsorted(rules.slot[entry], np.arange(rules.size + 1)),
        np.ascontiguousarray(
            np.column_stack([counter, limit[counter], rules.on[:, entry].T]), np.int64
        ),
        weight[counter],
        counters,
        np.column_stack([load, np.append(rules.least, -np.inf), np.append(rules.most, np.inf)]),
    )


def pieces_of(rules: Rules, tally: Tally, sizes: Floats, start: Floats, worth: float) -> Floats:
    """The planes above, for columns measured in `sizes` that rest at `start`."""
    low, high = (np.where(rules.present, end / sizes, start) for end in (rules.low, rules.high))
    prices = np.where(rules.present, worth * (rules.piece_prices - rules.piece_prices[0]), _NEVER)
    column = np.repeat(np.arange(rules.size), np.diff(tally.starts))
    counter, limit = tally.links[:, 0], tally.links[:, 1]
    shared = np.bincount(counter, minlength=1)[counter] > 1
    mark = tally.weights * np.sin(1.0 + limit) + shared * np.sin(0.5 + counter)
    kinds = [
        np.bincount(column, mark * (on - tally.links[:, 2]), rules.size) for on in tally.links.T[2:]
    ]
    return np.array([low, high, low - start, high - start, prices, kinds, prices])


@inner
def _switch(
    column: int,
    old: int,
    new: int,
    starts: Ints,
    links: Ints,
    weights: Floats,
    counters: Ints,
    limits: Floats,
) -> float:
    """Move a column between layers. Returns the change in the excess over all limits."""
    change = 0.0
    for link in range(starts[column], starts[column + 1]):
        step = links[link, 2 + new] - links[link, 2 + old]
        counter, limit = links[link, 0], links[link, 1]
        counters[counter] += step
        if step != 0 and counters[counter] == max(step, 0):
            before = limits[limit, 0]
            after = limits[limit, 0] = before + step * weights[link]
            least, most = limits[limit, 1], limits[limit, 2]
            change += max(max(least - after, after - most), 0.0)
            change -= max(max(least - before, before - most), 0.0)
    return change


@kernel
def rank_moves(
    table: Floats,
    live: Ints,
    count: int,
    state: Floats,
    pieces: Floats,
    support: Ints,
    barred_until: Ints,
    now: int,
    may_shrink: bool,
    starts: Ints,
    links: Ints,
    weights: Floats,
    counters: Ints,
    limits: Floats,
    moves: Ints,
    terms: Floats,
    wanted: int,
) -> tuple[int, float, float, float]:
    """Fill `moves` and `terms` for `try_moves`, best estimate first.

    A move changes the piece of a live column, wakes a resting one, or does both. It must keep
    the limits, or come closer to them. Returns the number of moves, the estimate at which the
    list was cut off, and the present support's price and excess over the limits.
    """
    layers, size, groups = pieces.shape[1], pieces.shape[2], len(limits) - 1
    dual, diagonal, estimates = state[DUAL], state[DIAGONAL], state[ROW]
    for layer in range(1, layers):
        for j in range(size):
            pieces[EXTRA, layer, j] = pieces[PRICE, layer, j] if barred_until[j] <= now else _NEVER
    price = excess = 0.0
    for s in range(count):
        if live[s] < size:
            _switch(live[s], 0, support[live[s]], starts, links, weights, counters, limits)
            price += pieces[PRICE, support[live[s]], live[s]]
            for layer in range(layers):
                pieces[EXTRA, layer, live[s]] = _NEVER
    for k in range(groups):
        excess += max(max(limits[k, 1] - limits[k, 0], limits[k, 0] - limits[k, 2]), 0.0)
    allowed = max(excess - 2 * LIMIT_TOLERANCE, 0.0) + LIMIT_TOLERANCE - excess
    group_price, head, found, threshold, horizon = limits[groups, 0], 0, 0, _NEVER / 2, 0.0

    for code in range(count * layers + 1):
        # The first half of the move; the last code stands for none.
        s, first_layer = code // layers, code % layers
        first, first_excess, first_price, cost, pull, give = -1, 0.0, 0.0, 0.0, 0.0, 0.0
        if s == count:
            # Adds look best when the others' bounds are ignored, so they get a list of their own.
            horizon, head, wanted, threshold = (
                threshold,
                found,
                found + (wanted + 3) // 4,
                _NEVER / 2,
            )
        else:
            first = live[s]
            if first >= size or barred_until[first] > now or support[first] == first_layer:
                continue
            first_price = pieces[PRICE, first_layer, first] - pieces[PRICE, support[first], first]
            if first_price > _NEVER / 2:
                continue
            first_excess = _switch(
                first, support[first], first_layer, starts, links, weights, counters, limits
            )
            x, pivot = state[PRIMAL, first], diagonal[first]
            aim = x - dual[first] / pivot
            step = (
                min(max(aim, pieces[LOW, first_layer, first]), pieces[HIGH, first_layer, first]) - x
            )
            if pivot > 0:
                cost, pull = (dual[first] + pivot * step / 2) * step, step
            else:
                cost, pull, give = -step * step / pivot / 2, -step / pivot, -1 / pivot
        row, refused = table[s] if s < count else dual, _NEVER

        alone = first >= 0 and (may_shrink or first_layer > 0)
        for layer in range(0 if alone else 1, layers):  # layer 0 stands for no second half
            down, up, extra = pieces[DOWN, layer], pieces[UP, layer], pieces[EXTRA, layer]
            reach = threshold - cost - first_price - limits[groups, 0] + group_price
            hopeful, estimates[0] = 1, 0.0
            if layer > 0:
                hopeful = 0
                for j in range(size):
                    slope, curve = dual[j] + pull * row[j], diagonal[j] + give * row[j] * row[j]
                    step = min(max(-slope / curve, down[j]), up[j])
                    estimate = (slope + curve * step / 2) * step + extra[j] if step != 0 else _NEVER
                    estimates[j] = estimate
                    hopeful += estimate < reach
            for j in range(0 if hopeful == 0 else size if layer > 0 else 1):
                if estimates[j] >= reach or (layer > 0 and pieces[KIND, layer, j] == refused):
                    continue
                second_excess = _switch(
                    j,
                    support[j],
                    layer if layer > 0 else support[j],
                    starts,
                    links,
                    weights,
                    counters,
                    limits,
                )
                fixed = first_price + limits[groups, 0] - group_price
                _switch(
                    j,
                    layer if layer > 0 else support[j],
                    support[j],
                    starts,
                    links,
                    weights,
                    counters,
                    limits,
                )
                if first_excess + second_excess > allowed:
                    refused = pieces[KIND, layer, j] if layer > 0 else _NEVER
                    continue
                key = cost + estimates[j] + fixed
                if key >= threshold:
                    continue
                found = min(found + 1, wanted)
                place = found - 1
                while place > head and terms[place - 1, 5] > key:
                    for field in range(6):
                        moves[place, field], terms[place, field] = (
                            moves[place - 1, field],
                            terms[place - 1, field],
                        )
                    place -= 1
                moves[place, 0], moves[place, 1] = first, first_layer
                moves[place, 2], moves[place, 3] = j if layer > 0 else -1, layer
                terms[place, 0], terms[place, 1] = (
                    pieces[LOW, first_layer, first],
                    pieces[HIGH, first_layer, first],
                )
                terms[place, 2], terms[place, 3] = pieces[LOW, layer, j], pieces[HIGH, layer, j]
                terms[place, 4], terms[place, 5] = fixed + pieces[PRICE, layer, j], key
                if found == wanted:
                    threshold = terms[found - 1, 5]
                    reach = threshold - cost - first_price - limits[groups, 0] + group_price
        if first >= 0:
            _switch(first, first_layer, support[first], starts, links, weights, counters, limits)

    for s in range(count):
        if live[s] < size:
            _switch(live[s], support[live[s]], 0, starts, links, weights, counters, limits)
    return found, horizon, price + group_price, excess
