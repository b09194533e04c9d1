"""Solves the program after a move, without touching the table of `sweeps`.

This is the dual active-set method of Goldfarb and Idnani, on the live indices alone. Its sweeps
are only noted, as the pivot rows `swept` at the places `order`, and are applied to a row when it
is needed. So a trial costs little, and one that cannot win is dropped early.
"""

from __future__ import annotations

from cvxcard.search.tableau.pivoting import DIAGONAL, DUAL, HIGH, LOW, PRIMAL, shrunk
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner, kernel

# What is done next, in rising order of urgency. Once only DRIVE is left, the cost only rises.
_NOTHING = 0
_DRIVE = 1  # a loose value into its range, until it is tight
_FREE = 2  # a tight value that pulls inward
_PLACE = 3  # a tight value into its range
_TOLERANCE = 1e-8
_FAILED = 1e300


@kernel
def try_moves(
    table: Floats,
    live: Ints,
    count: int,
    state: Floats,
    moves: Ints,
    terms: Floats,
    first: int,
    last: int,
    local: Floats,
    swept: Floats,
    order: Ints,
) -> tuple[int, float, int, int]:
    """Try the moves from `first` to `last`. `local` is left with the last one's live state.

    Move m gives the indices `moves[m, 0]` and `moves[m, 2]` (or -1) the ranges `terms[m, :4]`,
    at a price `terms[m, 4]`. Returns the best move, its change in cost without the price, and
    the numbers of sweeps of the last move and of all.
    """
    best, best_total, best_change, sweeps, all_sweeps = -1, _FAILED, 0.0, 0, 0
    primal, dual, diagonal = local[PRIMAL], local[DUAL], local[DIAGONAL]
    for m in range(first, last):
        size = _load(live, count, state, moves[m], terms[m], local)
        # `count - count` is no literal, for which Numba would compile `_fill_row` twice.
        change, sweeps, j, task, target = 0.0, count - count, count - count - 1, _NOTHING, 0.0
        while True:
            if j < 0:
                j, task, target = _most_urgent(local, size)
            if task == _NOTHING:
                break
            beaten = task == _DRIVE and change + terms[m, 4] >= best_total
            if beaten or sweeps >= len(order) - 1 or not abs(change) < 1e30:
                change = _FAILED
                break

            row, pivot = swept[sweeps], j
            _fill_row(table, live, count, size, j, diagonal[j], swept, order, sweeps)
            if task == _DRIVE:
                step = (primal[j] - target) / row[j]
                for s in range(size):  # stop where a tight value's dual would change sign
                    shift = row[s] * step
                    movable = primal[s] < local[HIGH, s] if shift < 0 else primal[s] > local[LOW, s]
                    if diagonal[s] > 0 and movable and shift * (dual[s] + shift) > 1e-20:
                        step, pivot = step * max(-dual[s] / shift, 0.0), s
                change -= (dual[j] + step / 2) * row[j] * step
                dual[j] += step
            else:
                step = target - primal[j] if task == _PLACE else -dual[j] / row[j]
                change += (dual[j] + row[j] * step / 2) * step
                primal[j] += step
            for s in range(size):
                if diagonal[s] > 0:
                    dual[s] += row[s] * step
                else:
                    primal[s] -= row[s] * step

            if pivot != j:  # j goes on once the blocking index is loose
                _fill_row(table, live, count, size, pivot, diagonal[pivot], swept, order, sweeps)
                dual[pivot] = 0.0
            elif task == _FREE:
                dual[j], j = 0.0, -1
            else:
                primal[j], j = target, -1
            if task != _PLACE:
                for s in range(size):
                    diagonal[s] = shrunk(diagonal[s], row[s] * row[s] / row[pivot])
                diagonal[pivot], order[sweeps] = -1 / row[pivot], pivot
                sweeps += 1
        all_sweeps += sweeps
        if change + terms[m, 4] < best_total:
            best, best_total, best_change = m, change + terms[m, 4], change
    return best, best_change, sweeps, all_sweeps


@inner
def _load(live: Ints, count: int, state: Floats, move: Ints, ranges: Floats, local: Floats) -> int:
    """Copy the state of the live indices, and of one that the move wakes. Returns how many."""
    woken = move[2] >= 0 and (count == 0 or live[count - 1] != move[2])
    live[count] = move[2]
    for s in range(count + woken):
        for field in range(5):
            local[field, s] = state[field, live[s]]
        for k in range(0, 4, 2):
            if live[s] == move[k]:
                local[LOW, s], local[HIGH, s] = ranges[k], ranges[k + 1]
    return count + woken


@inner
def _most_urgent(local: Floats, size: int) -> tuple[int, int, float]:
    """An index, its task and its nearest value in range. Ties go to the largest effect on cost."""
    chosen, urgent, largest, target = -1, _NOTHING, 0.0, 0.0
    for s in range(size):
        x, low, high, pivot = local[PRIMAL, s], local[LOW, s], local[HIGH, s], local[DIAGONAL, s]
        inside = min(max(x, low), high)
        task, amount = _NOTHING, inside - x
        if pivot < 0:
            task = _DRIVE if abs(amount) > _TOLERANCE or low == high else _NOTHING
        elif amount != 0:
            task = _PLACE
        elif abs(local[DUAL, s]) > _TOLERANCE and x != (low if local[DUAL, s] > 0 else high):
            task, amount = _FREE, local[DUAL, s]
        if task != _NOTHING and task >= urgent:
            effect = amount * amount / abs(pivot)
            if task > urgent or effect > largest:
                chosen, urgent, largest, target = s, task, effect, inside
    return chosen, urgent, target


@inner
def _fill_row(
    table: Floats,
    live: Ints,
    count: int,
    size: int,
    j: int,
    diagonal: float,
    swept: Floats,
    order: Ints,
    sweeps: int,
) -> None:
    """Put row j of W, after the noted sweeps, in the place of the next one."""
    row = swept[sweeps]
    for s in range(size):
        row[s] = table[j, live[s]] if j < count else table[s, live[j]]
    for k in range(sweeps):
        other, place = swept[k], order[k]
        keep, factor, corner = 1.0, other[j] / other[place], other[j] / abs(other[place])
        if place == j:
            keep, factor, corner = 0.0, -1 / abs(other[place]), -1 / other[place]
        for s in range(size):
            row[s] = keep * row[s] - factor * other[s]
        row[place] = corner
    row[j] = diagonal
