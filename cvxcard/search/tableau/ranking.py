"""Estimates the change in cost of every add, drop and swap, and lists the best lawful ones.

The estimate is exact as long as no other bound or row starts or ceases to bind: it is a Schur
complement of the swept table, which costs a few operations for each pair of columns.
"""

from __future__ import annotations

import numpy as np

from cvxcard.model.program import Program
from cvxcard.model.rules import LIMIT_TOLERANCE, Rules
from cvxcard.search.tableau.pivoting import DIAGONAL, DUAL, PRIMAL, ROW
from cvxcard.search.tableau.system import SOFTNESS
from cvxcard.search.tableau.tally import Tally, kinds_of, switch
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner, kernel

# The planes of `pieces`, each layers x columns, in scaled units. DOWN and UP are LOW and HIGH less
# the rest value; PRICE and DEMAND are also measured from the rest piece. EXTRA is scratch.
LOW, HIGH, DOWN, UP, PRICE, KIND, DEMAND, EXTRA = range(8)
_NEVER = 1e300
_ROWS_TRIED = 8


def pieces_of(program: Program, rules: Rules, tally: Tally, start: Floats) -> tuple[Floats, float]:
    """The planes above, for columns that rest at `start`, and the room that DEMAND draws on."""
    sizes, worth = program.scaling.columns[rules.columns], program.scaling.cost
    low, high = (np.where(rules.present, end / sizes, start) for end in (rules.low, rules.high))
    prices = np.where(rules.present, worth * (rules.piece_prices - rules.piece_prices[0]), _NEVER)
    demand, room = _crowding(program, rules)
    planes = [low, high, low - start, high - start, prices, kinds_of(rules, tally), demand, prices]
    return np.array(planes), room


def _crowding(program: Program, rules: Rules) -> tuple[Floats, float]:
    """What each piece takes, at the least, of the row that minimum sizes fill soonest.

    The estimates ignore the bounds of the other columns, and so cannot see a budget running out.
    """
    best = np.zeros(rules.low.shape), np.inf
    if not rules.sizes.size.any():
        return best
    at_rest = rules.bounds(rules.rest(), program.lower, program.upper)
    for index in np.argsort(-np.diff(program.rows.indptr), kind="stable")[:_ROWS_TRIED]:
        row = program.row_block(np.array([index]), np.arange(program.size))[0]
        for sign, limit in ((1, program.row_upper[index]), (-1, program.row_lower[index])):
            line = sign * row * program.scaling.rows[index]
            room = sign * limit * program.scaling.rows[index] - _least(line, *at_rest).sum()
            taken = np.where(rules.present, _least(line[rules.columns], rules.low, rules.high), 0.0)
            if 0 < room < np.inf and np.isfinite(taken).all():
                demand = (taken - taken[0]) * rules.present
                if demand.sum() / room > best[0].sum() / best[1]:
                    best = demand, float(room)
    return best


def _least(factors: Floats, low: Floats, high: Floats) -> Floats:
    return factors * np.where(factors > 0, low, np.where(factors < 0, high, 0.0))


@kernel
def rank_moves(
    table: Floats,
    live: Ints,
    count: int,
    state: Floats,
    pieces: Floats,
    room: float,
    tally: Tally,
    support: Ints,
    barred_until: Ints,
    now: int,
    may_shrink: bool,
    moves: Ints,
    terms: Floats,
    wanted: int,
) -> tuple[int, float, float, float]:
    """Fill `moves` and `terms` for `try_moves`, best estimate first.

    A move changes the piece of a live column, wakes a resting one, or does both. It must keep
    the limits, or come closer to them. Returns the number of moves, the estimate at which the
    list was cut off, and the present support's price and excess over the limits.
    """
    layers, size, limits = pieces.shape[1], pieces.shape[2], tally[4]
    estimates, groups = state[ROW], len(limits) - 1
    for layer in range(1, layers):
        for j in range(size):
            pieces[EXTRA, layer, j] = pieces[PRICE, layer, j] if barred_until[j] <= now else _NEVER
    price = excess = 0.0
    rest = count - count  # zero, but not a literal, for which Numba would compile `switch` again
    for s in range(count):
        if live[s] < size:
            switch(tally, live[s], rest, support[live[s]])
            price += pieces[PRICE, support[live[s]], live[s]]
            room -= pieces[DEMAND, support[live[s]], live[s]]
            for layer in range(layers):
                pieces[EXTRA, layer, live[s]] = _NEVER
    for k in range(groups):
        excess += max(max(limits[k, 1] - limits[k, 0], limits[k, 0] - limits[k, 2]), 0.0)
    allowed = max(excess - 2 * LIMIT_TOLERANCE, 0.0) + LIMIT_TOLERANCE - excess
    group_price, head, found, threshold, horizon = limits[groups, 0], rest, rest, _NEVER / 2, 0.0

    for code in range(count * layers + 1):  # the first half of a move; the last code is none
        s, to = code // layers, code % layers
        first, first_excess, first_price, cost, pull, give = -1, 0.0, 0.0, 0.0, 0.0, 0.0
        spare = room if room >= 0 else _NEVER  # a row that is overfull already shows in the duals
        if s == count:
            # Adds would crowd out the swaps, so they get a list of their own.
            horizon, threshold = threshold, _NEVER / 2
            head, wanted = found, found + (wanted + 3) // 4
        else:
            first = live[s]
            if first >= size or barred_until[first] > now or support[first] == to:
                continue
            first_price = pieces[PRICE, to, first] - pieces[PRICE, support[first], first]
            if first_price > _NEVER / 2:
                continue
            first_excess = switch(tally, first, support[first], to)
            spare -= pieces[DEMAND, to, first] - pieces[DEMAND, support[first], first]
            x, slope, pivot = state[PRIMAL, first], state[DUAL, first], state[DIAGONAL, first]
            aim = max(x - slope / pivot, pieces[LOW, to, first])
            step = min(aim, pieces[HIGH, to, first]) - x
            if pivot > 0:
                cost, pull = (slope + pivot * step / 2) * step, step
            else:
                cost, pull, give = -step * step / pivot / 2, -step / pivot, -1 / pivot
        row, refused = table[s] if s < count else state[DUAL], _NEVER
        cost += first_price

        alone = first >= 0 and (may_shrink or to > 0)
        for layer in range(0 if alone else 1, layers):  # the second half; layer 0 is none
            spent, candidates, estimates[0] = cost + limits[groups, 0] - group_price, 1, 0.0
            if layer > 0:
                hopeful = _estimate(state, row, pull, give, pieces, layer, threshold - spent)
                candidates = size if hopeful else 0
            for j in range(candidates):
                if estimates[j] + spent >= threshold or pieces[KIND, layer, j] == refused:
                    continue
                new = layer if layer > 0 else support[j]
                second_excess = switch(tally, j, support[j], new)
                group_change = limits[groups, 0] - group_price
                switch(tally, j, new, support[j])
                if first_excess + second_excess > allowed:
                    refused = pieces[KIND, layer, j] if layer > 0 else _NEVER
                    continue
                overfull = max(pieces[DEMAND, layer, j] - spare, 0.0)
                key = cost + estimates[j] + group_change + overfull * overfull / (2 * SOFTNESS)
                if key >= threshold:
                    continue
                found = min(found + 1, wanted)
                k = found - 1
                while k > head and terms[k - 1, 5] > key:
                    for field in range(6):
                        moves[k, field], terms[k, field] = moves[k - 1, field], terms[k - 1, field]
                    k -= 1
                moves[k, 0], moves[k, 1] = first, to
                moves[k, 2], moves[k, 3] = j if layer > 0 else -1, layer
                for end in range(2):
                    terms[k, end], terms[k, 2 + end] = pieces[end, to, first], pieces[end, layer, j]
                terms[k, 4], terms[k, 5] = first_price + group_change + pieces[PRICE, layer, j], key
                if found == wanted:
                    threshold = terms[found - 1, 5]
        if first >= 0:
            switch(tally, first, to, support[first])

    for s in range(count):
        if live[s] < size:
            switch(tally, live[s], support[live[s]], rest)
    return found, horizon, price + group_price, excess


@inner
def _estimate(
    state: Floats, row: Floats, pull: float, give: float, pieces: Floats, layer: int, reach: float
) -> int:
    """The change in cost by waking each column, into `state[ROW]`; returns how many are in reach.

    The first half of the move adds `pull * row` to the duals and `give * row^2` to the diagonal.
    """
    dual, diagonal, estimates = state[DUAL], state[DIAGONAL], state[ROW]
    down, up, extra = pieces[DOWN, layer], pieces[UP, layer], pieces[EXTRA, layer]
    hopeful = 0
    for j in range(len(extra)):
        slope, curve = dual[j] + pull * row[j], diagonal[j] + give * row[j] * row[j]
        step = min(max(-slope / curve, down[j]), up[j])
        estimate = (slope + curve * step / 2) * step + extra[j] if step != 0 else _NEVER
        estimates[j] = estimate
        hopeful += estimate < reach
    return hopeful
