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

from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner, kernel

PRIMAL, DUAL, DIAGONAL, LOW, HIGH, ROW = range(6)  # the rows of `state`; ROW is scratch
_SMALLEST_PIVOT = 1e-11


@inner
def shrunk(diagonal: float, by: float) -> float:
    """A diagonal entry after a sweep elsewhere. Rounding must not change its sign."""
    new = diagonal - by
    return max(new, _SMALLEST_PIVOT) if diagonal > 0 else min(new, -_SMALLEST_PIVOT)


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
            diagonal[j] = shrunk(diagonal[j], row[j] * row[j] * inverse)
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
