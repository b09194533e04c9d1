"""Best subset selection without constraints, after Furnival and Wilson's leaps and bounds.

A node has taken some columns and eliminated them from the Gram matrix of its candidates. Child p
takes candidate p and may then take only later ones, so the fit with all candidates from p on
bounds it. The least useful candidates go last, which makes those bounds rise soon. The last two
levels are a closed form without a division.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner, kernel

# The Gram matrix starts with a unit diagonal, and the slopes with a size of at most one.
LEAST_PIVOT = 1e-10  # a smaller one has too few correct digits to divide by
_SAFE_PIVOT = 1e-7  # a bound rests on a whole factor, whose errors add up
NOISE = 1e-12  # a column with a smaller pivot and a smaller slope depends on those taken
_ROUNDING = 1e-14  # comes off a pivot in the quick test, so that it misses no pair
_NODE_WORK, _LOOP_WORK = 100, 40  # the overhead of a node and of a loop, in multiplications
_PASSES = 4  # over a row, to copy or to order it
LEVEL, UNSAFE, FOUND = range(3)


class Levels(NamedTuple):
    """By level of the tree; the last level is scratch."""

    gram: Floats
    slope: Floats
    column: Ints
    bound: Floats  # of each child
    cost: Floats
    candidates: Ints
    child: Ints  # the next one to visit
    rows: Floats  # of the factor that orders the candidates
    pivots: Floats  # of the candidates, as the elimination in hand leaves them
    slopes: Floats
    order: Ints
    best: Ints  # the columns of the best subset found
    cutoff: Floats  # one entry: every subset passed over costs at least this
    state: Ints  # the level in hand; whether a pivot was too small to trust; the size of `best`


def new_levels(gram: Floats, slope: Floats, cost: float, most: int) -> Levels:
    """The state for min cost + slope'x + x' gram x / 2 with at most `most` >= 3 nonzeros."""
    size, depth = len(slope), most - 1
    levels = Levels(
        np.empty((depth, size, size)),
        np.zeros((depth, size)),
        np.zeros((depth, size), np.int64),
        np.full((depth, size + 1), -np.inf),
        np.full(depth, cost),
        np.full(depth, size, np.int64),
        np.zeros(depth, np.int64),
        np.empty((size, size)),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size, np.int64),
        np.zeros(most, np.int64),
        np.array([np.inf]),
        np.array([0, 0, -1], np.int64),
    )
    levels.gram[-1], levels.slope[-1], levels.column[-1] = gram, slope, np.arange(size)
    levels.child[0] = -1  # not yet ordered
    return levels


@kernel
def leap(levels: Levels, work: int) -> None:
    """Visit nodes until the work is spent or the level is -1."""
    gram, slope, column, state = levels.gram, levels.slope, levels.column, levels.state
    level, scratch = state[LEVEL], len(gram) - 1
    while level >= 0 and work > 0 and not state[UNSAFE]:
        count, p = levels.candidates[level], levels.child[level]
        work -= _NODE_WORK
        if p < 0:
            work -= _arrange(levels, level)
            levels.child[level] = 0
            continue
        if p == count or levels.bound[level, p] >= levels.cutoff[0]:
            level -= 1
            continue
        levels.child[level] += 1
        pivot = gram[level, p, p]
        if pivot < LEAST_PIVOT:
            state[UNSAFE] |= abs(slope[level, p]) > NOISE
            continue
        cost = levels.cost[level] - slope[level, p] ** 2 / (2 * pivot)
        if cost < levels.cutoff[0]:
            _note(levels, level, cost, p, p)
        left = count - p - 1
        work -= left * (left + _LOOP_WORK)
        if level == scratch - 1:
            _last_two(levels, level, p, cost)
            continue
        cross = gram[level, p, p + 1 :]
        for i in range(left):
            ratio, source = cross[i] / pivot, gram[level, p + 1 + i, p + 1 :]
            slope[scratch, i] = slope[level, p + 1 + i] - ratio * slope[level, p]
            column[scratch, i] = column[level, p + 1 + i]
            for j in range(left):
                gram[scratch, i, j] = source[j] - ratio * cross[j]
        level += 1
        levels.cost[level], levels.candidates[level], levels.child[level] = cost, left, -1
    state[LEVEL] = level


@inner
def _arrange(levels: Levels, level: int) -> int:
    """Move the scratch level's candidates to this one, in order, with their bounds."""
    gram, rows, order, count = levels.gram[-1], levels.rows, levels.order, levels.candidates[level]
    pivots, slopes, cost = levels.pivots, levels.slopes, levels.cost[level]
    for j in range(count):
        order[j], pivots[j], slopes[j] = j, gram[j, j], levels.slope[-1, j]
        levels.bound[level, j] = -np.inf
    # A Cholesky factor that takes the least useful candidate first, to fill the order from its end.
    head, taken = count, 0
    while head > 0 and (cost >= levels.cutoff[0] or level < len(levels.gram) - 2):
        place, gain = -1, np.inf
        for k in range(head):
            j = order[k]
            if pivots[j] > _SAFE_PIVOT and slopes[j] ** 2 < gain * pivots[j]:
                place, gain = k, slopes[j] ** 2 / pivots[j]
        if place < 0:
            break
        p, head = order[place], head - 1
        for k in range(place, head):
            order[k] = order[k + 1]
        order[head], cost = p, cost - gain / 2
        levels.bound[level, head] = cost
        for j in range(count):
            rows[taken, j] = gram[p, j]
        for s in range(taken):
            weight = rows[s, p]
            for j in range(count):
                rows[taken, j] -= weight * rows[s, j]
        scale = 1 / np.sqrt(pivots[p])
        lead = slopes[p] * scale
        for j in range(count):
            rows[taken, j] *= scale
            pivots[j] -= rows[taken, j] ** 2
            slopes[j] -= rows[taken, j] * lead
        taken += 1
    for i in range(count):
        levels.slope[level, i] = levels.slope[-1, order[i]]
        levels.column[level, i] = levels.column[-1, order[i]]
        for j in range(count):
            levels.gram[level, i, j] = gram[order[i], order[j]]
    loops = taken * taken // 2 + _PASSES * (count + 2 * taken)
    return loops * (count + _LOOP_WORK // _PASSES)


@inner
def _last_two(levels: Levels, level: int, p: int, cost: float) -> None:
    """Try every pair of later candidates, with candidate p taken."""
    gram, count = levels.gram[level], levels.candidates[level]
    pivots, slopes, inverse = levels.pivots, levels.slopes, 1 / gram[p, p]
    for j in range(max(p + 1, 0), count):
        pivots[j] = gram[j, j] - gram[p, j] ** 2 * inverse
        slopes[j] = levels.slope[level, j] - gram[p, j] * inverse * levels.slope[level, p]
    for i in range(max(p + 1, 0), count):
        if pivots[i] < LEAST_PIVOT:
            levels.state[UNSAFE] |= abs(slopes[i]) > NOISE
            continue
        ratio, second = gram[p, i] * inverse, 1 / pivots[i]
        lead = slopes[i] * second
        remaining = cost - lead * slopes[i] / 2
        if remaining < levels.cutoff[0]:
            _note(levels, level, remaining, i, i)
        need, hits = 2 * (remaining - levels.cutoff[0]), 0
        for j in range(i + 1, count):
            cross = gram[i, j] - ratio * gram[p, j]
            pivot = pivots[j] - cross * cross * second - _ROUNDING
            hits += (slopes[j] - cross * lead) ** 2 > need * pivot
        for j in range(i + 1, count if hits else 0):
            cross = gram[i, j] - ratio * gram[p, j]
            pivot, slope = pivots[j] - cross * cross * second, slopes[j] - cross * lead
            if pivot < LEAST_PIVOT:
                levels.state[UNSAFE] |= abs(slope) > NOISE
            elif remaining - slope * slope / (2 * pivot) < levels.cutoff[0]:
                _note(levels, level, remaining - slope * slope / (2 * pivot), i, j)


@inner
def _note(levels: Levels, level: int, cost: float, i: int, j: int) -> None:
    """Keep the columns taken so far, with candidates i and j, which may repeat them."""
    for above in range(level + 1):
        levels.best[above] = levels.column[above, levels.child[above] - 1]
    levels.best[level + 1], levels.best[level + 2] = (
        levels.column[level, i],
        levels.column[level, j],
    )
    levels.state[FOUND], levels.cutoff[0] = level + 3, cost
