"""Estimates the change in cost of every add, drop and swap, and lists the best that are allowed.

The estimate is exact as long as no other bound or row starts or ceases to bind: it is a Schur
complement of the table, which costs a few operations for each pair of columns. The steps are
written out in one kernel, since each further function lengthens the first compilation.
"""

from __future__ import annotations

from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.search.tableau import storage
from cvxcard.search.tableau.column_data import (
    CEILING,
    DOWN,
    ENTERING_PRICE,
    FLOOR,
    KIND,
    NEVER,
    PRICE,
    UP,
    ColumnData,
)
from cvxcard.search.tableau.counters import ACTIVITY, LEAST, MOST, Counters, recount
from cvxcard.search.tableau.storage import DIAGONAL, DUAL, ESTIMATE, NOBODY, PRIMAL, SCRATCH
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner, kernel

_SWAPS_FOR_AN_ADD = 4  # adds would crowd out the swaps, so they get a short list of their own


@kernel
def rank_moves(
    table: storage.Table,
    count: int,
    column_data: ColumnData,
    counters: Counters,
    support: Ints,
    moves: storage.Moves,
    now: int,
    may_shrink: bool,
    wanted: int,
) -> tuple[int, float, float, float]:
    """List in `moves` about `wanted` of those that are not tabu `now`, best estimate first.

    A move must keep the limits, or come closer to them. Returns the number of moves, the estimate
    at which the list was cut off, and the present support's price and excess over the limits.
    """
    rows, live, state = table
    planes, tabu_until = column_data
    targets, terms = moves
    _, _, _, _, limits = counters
    _, disjuncts, size = planes.shape
    estimates, groups = state[SCRATCH], len(limits) - 1  # the last limit holds the groups' prices

    # Load the counters with the support, and close the columns that cannot enter.
    for disjunct in range(1, disjuncts):
        for j in range(size):
            is_free = tabu_until[j] <= now
            planes[ENTERING_PRICE, disjunct, j] = planes[PRICE, disjunct, j] if is_free else NEVER
    price = excess = 0.0
    zero = count - count  # zero, but not a literal, for which Numba would compile `recount` again
    for s in range(count):
        if live[s] < size:
            recount(counters, live[s], zero, support[live[s]])
            price += planes[PRICE, support[live[s]], live[s]]
            for disjunct in range(disjuncts):
                planes[ENTERING_PRICE, disjunct, live[s]] = NEVER
    for k in range(groups):
        activity = limits[k, ACTIVITY]
        excess += max(max(limits[k, LEAST] - activity, activity - limits[k, MOST]), 0.0)
    allowed = max(excess - 2 * LIMIT_TOLERANCE, 0.0) + LIMIT_TOLERANCE - excess
    if_idle = 0.0 if excess > LIMIT_TOLERANCE else NEVER  # a limit may need a column at zero
    group_price = limits[groups, ACTIVITY]
    head = zero
    found = zero
    threshold = NEVER / 2
    horizon = 0.0

    # The first half of a move takes the column at place s to the disjunct `to`.
    for code in range(count * disjuncts + 1):
        s, to = code // disjuncts, code % disjuncts
        first, first_excess, first_price, cost, pull, give = NOBODY, 0.0, 0.0, 0.0, 0.0, 0.0
        if s == count:  # no first half: the adds
            horizon, threshold = threshold, NEVER / 2
            head, wanted = found, found + (wanted + _SWAPS_FOR_AN_ADD - 1) // _SWAPS_FOR_AN_ADD
        else:
            first = live[s]
            if first >= size or tabu_until[first] > now or support[first] == to:
                continue
            first_price = planes[PRICE, to, first] - planes[PRICE, support[first], first]
            if first_price > NEVER / 2:
                continue
            first_excess = recount(counters, first, support[first], to)
            x, slope, pivot = state[PRIMAL, first], state[DUAL, first], state[DIAGONAL, first]
            aim = max(x - slope / pivot, planes[FLOOR, to, first])
            step = min(aim, planes[CEILING, to, first]) - x
            if pivot > 0:
                cost, pull = (slope + pivot * step / 2) * step, step
            else:
                cost, pull, give = -step * step / pivot / 2, -step / pivot, -1 / pivot
        row, refused = rows[s] if s < count else state[DUAL], NEVER
        cost += first_price

        # The second half brings column j into `disjunct`. Disjunct 0 stands for no second half.
        alone = first >= 0 and (may_shrink or to > 0)
        for disjunct in range(0 if alone else 1, disjuncts):
            spent, candidates, estimates[0] = cost + limits[groups, ACTIVITY] - group_price, 1, 0.0
            if disjunct > 0:
                reach = threshold - spent
                in_reach = _estimate(state, row, pull, give, planes, disjunct, reach, if_idle)
                candidates = size if in_reach else 0
            for j in range(candidates):
                if estimates[j] + spent >= threshold or planes[KIND, disjunct, j] == refused:
                    continue
                new = disjunct if disjunct > 0 else support[j]
                second_excess = recount(counters, j, support[j], new)
                group_change = limits[groups, ACTIVITY] - group_price
                recount(counters, j, new, support[j])
                if first_excess + second_excess > allowed:
                    refused = planes[KIND, disjunct, j] if disjunct > 0 else NEVER
                    continue
                key = cost + estimates[j] + group_change
                if key >= threshold:
                    continue

                # Insert the move into the sorted list.
                found = min(found + 1, wanted)
                k = found - 1
                while k > head and terms[k - 1, ESTIMATE] > key:
                    for field in range(storage.MOVE_FIELDS):
                        targets[k, field] = targets[k - 1, field]
                        terms[k, field] = terms[k - 1, field]
                    k -= 1
                targets[k, storage.FIRST], targets[k, storage.FIRST_DISJUNCT] = first, to
                targets[k, storage.SECOND] = j if disjunct > 0 else NOBODY
                targets[k, storage.SECOND_DISJUNCT] = disjunct
                for end in range(2):  # low, then high
                    terms[k, storage.FIRST_LOW + end] = planes[FLOOR + end, to, first]
                    terms[k, storage.SECOND_LOW + end] = planes[FLOOR + end, disjunct, j]
                terms[k, storage.PRICE_CHANGE] = (
                    first_price + group_change + planes[PRICE, disjunct, j]
                )
                terms[k, ESTIMATE] = key
                if found == wanted:
                    threshold = terms[found - 1, ESTIMATE]
        if first >= 0:
            recount(counters, first, to, support[first])

    for s in range(count):  # leave the counters at the empty support
        if live[s] < size:
            recount(counters, live[s], support[live[s]], zero)
    return found, horizon, price + group_price, excess


@inner
def _estimate(
    state: Floats,
    row: Floats,
    pull: float,
    give: float,
    planes: Floats,
    disjunct: int,
    reach: float,
    if_idle: float,
) -> int:
    """The change in cost as each column enters, into the scratch; returns how many are in reach.

    The first half of the move adds `pull * row` to the duals and `give * row^2` to the diagonal.
    """
    dual, diagonal, estimates = state[DUAL], state[DIAGONAL], state[SCRATCH]
    down, up, price = planes[DOWN, disjunct], planes[UP, disjunct], planes[ENTERING_PRICE, disjunct]
    in_reach = 0
    for j in range(len(price)):
        slope, curve = dual[j] + pull * row[j], diagonal[j] + give * row[j] * row[j]
        step = min(max(-slope / curve, down[j]), up[j])
        estimate = price[j] + ((slope + curve * step / 2) * step if step != 0 else if_idle)
        estimates[j] = estimate
        in_reach += estimate < reach
    return in_reach
