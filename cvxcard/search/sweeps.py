"""Kernels that keep a box-constrained quadratic in swept form.

Every index, a column or a linear row, has a primal and a dual value. It is *tight* if its primal
is held and its dual follows, and *loose* if its dual is held at zero and its primal follows. The
symmetric matrix W says how: moving the held value of j by t moves a tight dual i by W[i, j] t and
a loose primal i by -W[i, j] t. So W[j, j] > 0 just when j is tight. A *sweep* on j exchanges its
roles by a rank-one update (Goodnight, "A Tutorial on the SWEEP Operator").

W is stored only in the rows of the *live* indices, those that can move on the present support.
Row s of `table` belongs to index `live[s]`. `state` has one column for each index.
"""

from __future__ import annotations

from cvxcard.arrays import Floats, Ints
from cvxcard.compiled import kernel

PRIMAL, DUAL, DIAGONAL, LOW, HIGH, ROW = range(6)  # the rows of `state`; ROW is scratch
_TOLERANCE = 1e-8
_SMALLEST_PIVOT = 1e-11


@kernel
def enter(table: Floats, live: Ints, count: int, state: Floats, base: Floats, columns: int) -> None:
    """Fill the row of `live[count]`, given its row `base` in the matrix before any sweep."""
    new, row = live[count], table[count]
    for j in range(len(base)):
        row[j] = base[j]
    for s in range(count):
        is_column = live[s] < columns
        if is_column == (state[DIAGONAL, live[s]] < 0):  # a column starts tight, a row loose
            factor, other = base[live[s]] if is_column else -base[live[s]], table[s]
            for j in range(len(base)):
                row[j] -= factor * other[j]
    for s in range(count):
        row[live[s]] = table[s, new]
    row[new] = state[DIAGONAL, new]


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
    """Solve the program after each move in a range, by the dual method of Goldfarb and Idnani.

    Move m gives the indices `moves[m, 0]` and `moves[m, 2]` (or -1) the ranges `terms[m, :4]`,
    at a price `terms[m, 4]`. The table stays as it is: sweeps are only noted in `swept` and
    `order`, on the live indices, and applied to a row when it is needed.

    Returns the best move, its change in cost without the price, and the numbers of sweeps of
    the last move and of all.
    """
    best, best_total, best_change, sweeps, all_sweeps = -1, 1e300, 0.0, 0, 0
    primal, dual, diagonal, low, high = local[0], local[1], local[2], local[3], local[4]
    for m in range(first, last):
        size, live[count] = count + 1, moves[m, 2]
        for s in range(count):
            if live[s] == moves[m, 2]:
                size = count
        if moves[m, 2] < 0:
            size = count
        for s in range(size):
            for field in range(5):
                local[field, s] = state[field, live[s]]
            for k in range(0, 4, 2):
                if live[s] == moves[m, k]:
                    low[s], high[s] = terms[m, k], terms[m, k + 1]

        change, sweeps, j, target, stage = 0.0, 0, -1, 0.0, 0
        while True:
            if j < 0:
                # First put tight values in their ranges, then free those that pull inward.
                # From then on the cost only rises, as loose values are driven into their ranges.
                stage, worst = 0, 0.0
                for s in range(size):
                    inside = min(max(primal[s], low[s]), high[s])
                    rank, amount = 1, inside - primal[s]
                    if diagonal[s] > 0:
                        rank = 3
                        if amount == 0 and primal[s] != (low[s] if dual[s] > 0 else high[s]):
                            rank, amount = 2, dual[s]
                    if (
                        abs(amount) > _TOLERANCE
                        or (rank == 1 and low[s] == high[s])
                        or (rank == 3 and amount != 0)
                    ):
                        gain = amount * amount / abs(diagonal[s])
                        if rank > stage or (rank == stage and gain > worst):
                            stage, worst, j, target = rank, gain, s, inside
                if stage == 0:
                    break
            if (
                (stage == 1 and change + terms[m, 4] >= best_total)
                or sweeps >= len(order) - 1
                or not abs(change) < 1e30
            ):
                change = 1e300
                break

            # Row j of W after the sweeps so far; a second pass makes the row of a blocking index.
            pivot = j
            for attempt in range(2):
                row = swept[sweeps]
                for s in range(size):
                    row[s] = table[pivot, live[s]] if pivot < count else table[s, live[pivot]]
                for k in range(sweeps):
                    other, place = swept[k], order[k]
                    keep, factor = 1.0, other[pivot] / other[place]
                    if place == pivot:
                        keep, factor = 0.0, -1 / abs(other[place])
                    for s in range(size):
                        row[s] = keep * row[s] - factor * other[s]
                    row[place] = (
                        -1 / other[place] if place == pivot else other[pivot] / abs(other[place])
                    )
                row[pivot] = diagonal[pivot]
                if attempt == 1:
                    break

                step = target - primal[j] if stage == 3 else -dual[j] / row[j]
                if stage == 1:
                    step = (primal[j] - target) / row[j]
                    for s in range(size):
                        shift = row[s] * step
                        blocks = primal[s] < high[s] if shift < 0 else primal[s] > low[s]
                        if diagonal[s] > 0 and blocks and shift * (dual[s] + shift) > 1e-20:
                            step *= max(-dual[s] / shift, 0.0)
                            pivot = s
                if stage == 1:
                    change -= (dual[j] + step / 2) * row[j] * step
                    dual[j] += step
                else:
                    change += (dual[j] + row[j] * step / 2) * step
                    primal[j] += step
                for s in range(size):
                    if diagonal[s] > 0:
                        dual[s] += row[s] * step
                    else:
                        primal[s] -= row[s] * step
                if pivot == j:
                    break

            if pivot == j:
                j = -1
            if j < 0 and stage != 2:
                primal[pivot] = target
            else:
                dual[pivot] = 0.0
            if stage != 3:
                row = swept[sweeps]
                for s in range(size):
                    new = diagonal[s] - row[s] * row[s] / row[pivot]
                    diagonal[s] = (
                        max(new, _SMALLEST_PIVOT) if diagonal[s] > 0 else min(new, -_SMALLEST_PIVOT)
                    )
                diagonal[pivot] = -1 / row[pivot]
                order[sweeps] = pivot
                sweeps += 1
        all_sweeps += sweeps
        if change + terms[m, 4] < best_total:
            best, best_total, best_change = m, change + terms[m, 4], change
    return best, best_change, sweeps, all_sweeps


@kernel
def commit(
    table: Floats,
    live: Ints,
    count: int,
    state: Floats,
    local: Floats,
    order: Ints,
    sweeps: int,
    rest: Floats,
    support: Ints,
    columns: int,
) -> tuple[int, float]:
    """Carry the last solve of `try_moves` over to all indices.

    A counted column that ends at its `rest` value is live no more. Returns the new live
    count, and the largest dual of a row.
    """
    size, dual, diagonal, pivot_row = table.shape[1], state[DUAL], state[DIAGONAL], state[ROW]
    for s in range(count):
        held = PRIMAL if diagonal[live[s]] > 0 else DUAL
        local[ROW, s] = local[held, s] - state[held, live[s]]
    for s in range(count):
        step, row = local[ROW, s], table[s]
        if step != 0:
            for j in range(size):
                dual[j] += step * row[j]
    for k in range(sweeps):
        index = live[order[k]]
        pivot, row = diagonal[index], table[order[k]]
        inverse, shrink = 1 / pivot, 1 / abs(pivot)
        for j in range(size):
            pivot_row[j] = row[j]
            new = diagonal[j] - row[j] * row[j] * inverse
            diagonal[j] = (
                max(new, _SMALLEST_PIVOT) if diagonal[j] > 0 else min(new, -_SMALLEST_PIVOT)
            )
            row[j] *= shrink
        diagonal[index] = row[index] = -inverse
        for s in range(count):
            row, entry = table[s], pivot_row[live[s]]
            if s != order[k] and entry != 0:
                factor = entry * inverse
                for j in range(size):
                    row[j] -= factor * pivot_row[j]
                row[index] = entry * shrink
    for s in range(count):
        for field in range(5):
            state[field, live[s]] = local[field, s]
    for s in range(count - 1, -1, -1):
        index = live[s]
        if index < len(rest) and diagonal[index] > 0 and state[PRIMAL, index] == rest[index]:
            count -= 1
            support[index], live[s] = 0, live[count]
            row, last = table[s], table[count]
            for j in range(size):
                row[j] = last[j]
    strain = 0.0
    for j in range(columns, size):
        strain = max(strain, abs(dual[j]))
    return count, strain
