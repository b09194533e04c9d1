"""Reads the rows that hold switches: the range of each linked column in each state.

A *gate* is one boolean, or two that share a link, as those for a long and a short position do. It
has the number of its first boolean, and four states: the values of the two.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxcard.bridge.constraints.lifting import Lifter
from cvxcard.bridge.constraints.sorting import row_ends
from cvxcard.bridge.reading.affine import Affine
from cvxcard.bridge.reading.builder import Builder, csr, joined
from cvxcard.bridge.reading.variables import Layout
from cvxcard.bridge.switches.switch_finding import StaysBoolean
from cvxcard.model.csr import row_of_entry
from cvxcard.model.pieces import ROUNDING
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.utilities.arrays import Bools, Floats, Ints

_STATES = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
_CANCELLING = 1e-15  # of M: what M * (1 - on) leaves behind where on is 1


class Rows(NamedTuple):
    """least <= matrix @ booleans <= most."""

    matrix: Any  # CSR
    least: Floats
    most: Floats


class Links(NamedTuple):
    gate_of: Ints  # for each boolean
    values: Floats  # states x booleans
    allowed: Bools  # states x gates
    gate: Ints  # for each link
    column: Ints
    low: Floats  # states x links
    high: Floats
    limits: Rows  # the rows on booleans alone, but those within one gate


def keep_boolean(booleans: Layout, entries: Ints) -> None:
    """Give up on the variables that hold these entries."""
    if len(entries):
        firsts = [booleans.span(variable).start for variable in booleans.variables]
        places = np.unique(np.searchsorted(firsts, entries, side="right") - 1)
        raise StaysBoolean(booleans.variables[place] for place in places)


def read_links(
    sides: list[tuple[Affine, bool]],
    booleans: Layout,
    layout: Layout,
    builder: Builder,
    lifter: Lifter,
) -> Links:
    """`sides` are at most zero, or equal to it. Rows without a boolean go to the builder."""
    switching, plain, least, most = _stacked(sides, booleans, layout)
    held, linking = np.diff(switching.indptr), np.diff(plain.indptr) > 0
    if len(ordinary := np.flatnonzero(held == 0)):
        part = plain[ordinary]
        builder.add_rows(
            (row_of_entry(part), part.indices, part.data), least[ordinary], most[ordinary]
        )
    rows = np.flatnonzero((held > 0) & linking)
    first, last = (
        np.append(switching.indices, 0)[at]
        for at in (switching.indptr[:-1], switching.indptr[1:] - 1)
    )
    unlinked = np.bincount(np.append(first[rows], last[rows]), minlength=booleans.size) == 0
    if idle := [v for v in booleans.variables if unlinked[booleans.span(v)].all()]:
        raise StaysBoolean(idle)

    gate_of, second = _gates(booleans, first[rows], last[rows])
    values = _STATES[:, second.astype(int)]
    shift = (switching @ values.T).T  # states x rows; it has a meaning for a row within one gate
    allowed = np.ones((4, booleans.size), bool)
    allowed[2:, np.bincount(gate_of, minlength=booleans.size) < 2] = False
    alone = (held > 0) & ~linking
    local = alone & (held <= 2) & (gate_of[first] == gate_of[last])
    room = LIMIT_TOLERANCE * np.abs(shift).max(axis=0)
    state, row = np.nonzero(local & ((shift < least - room) | (shift > most + room)))
    allowed[state, gate_of[first[row]]] = False

    ends = least[rows] - shift[:, rows], most[rows] - shift[:, rows]
    doubt = _CANCELLING * np.abs(shift[:, rows]) * (most[rows] != 0)
    gate, column, low, high = _ranges(
        gate_of[first[rows]], plain[rows], ends, doubt, builder, lifter
    )
    state, link = np.nonzero(low > high)
    allowed[state, gate[link]] = False
    keep_boolean(booleans, np.flatnonzero(~allowed.any(axis=0)))
    wide = np.flatnonzero(alone & ~local)
    limits = Rows(switching[wide], least[wide], most[wide])
    return Links(gate_of, values, allowed, gate, column, low, high, limits)


def _stacked(
    sides: list[tuple[Affine, bool]], booleans: Layout, layout: Layout
) -> tuple[Any, Any, Floats, Floats]:
    """The rows' matrices on the booleans and on z, and their bounds."""
    parts: tuple[list[Any], list[Any]] = ([], [])
    height = 0
    for affine, _ in sides:
        for found, place, part in zip(
            parts, (booleans, layout), affine.split(booleans.first), strict=True
        ):
            row, column, value = place.triples(part)
            found.append((row + height, column, value))
        height += len(affine.offset)
    switching, plain = (
        csr(tuple(joined(found)), height, place.size)
        for found, place in zip(parts, (booleans, layout), strict=True)
    )
    least, most = joined([row_ends(*side) for side in sides])
    return switching, plain, least, most


def _gates(booleans: Layout, first: Ints, last: Ints) -> tuple[Ints, Bools]:
    """Each boolean's gate, and whether it is the second there, given the links' booleans."""
    first, last = first[first != last], last[first != last]
    partner = np.arange(booleans.size)
    partner[first], partner[last] = last, first
    shared = (partner[first] != last) | (partner[last] != first)
    keep_boolean(booleans, np.append(first[shared], last[shared]))
    own = np.arange(booleans.size)
    return np.minimum(own, partner), partner < own


def _ranges(
    gate: Ints,
    matrix: Any,
    ends: tuple[Floats, Floats],
    doubt: Floats,
    builder: Builder,
    lifter: Lifter,
) -> tuple[Ints, Ints, Floats, Floats]:
    """Each link's gate and column, and the column's range in each state, within its own bounds."""
    lower, upper = builder.bounds()
    column, scale = lifter.of_rows(matrix)
    # Bounds on the terms bound a sum: that of weights which cannot be negative, above all.
    row, used, value = (
        row_of_entry(matrix),
        matrix.indices,
        matrix.data / scale[row_of_entry(matrix)],
    )
    least = np.bincount(row, value * np.where(value > 0, lower[used], upper[used]))
    most = np.bincount(row, value * np.where(value > 0, upper[used], lower[used]))
    low = np.maximum(np.where(scale > 0, *ends) / scale, least)
    high = np.minimum(np.where(scale > 0, *ends[::-1]) / scale, most)

    key = gate * builder.size + column
    order = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.append(True, np.diff(key[order]) != 0))
    low = np.maximum.reduceat(low[:, order], starts, axis=1)
    high = np.minimum.reduceat(high[:, order], starts, axis=1)
    doubt = np.maximum.reduceat((doubt / np.abs(scale))[:, order], starts, axis=1)
    width = np.abs(high - low)
    point = (width <= doubt + ROUNDING * np.abs(low)) & (width < np.inf)
    high = np.where(point, low, high)
    return gate[order[starts]], column[order[starts]], low + 0.0, high + 0.0
