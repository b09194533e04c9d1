"""Implications and exclusions between indicators, and the closure of a move under them.

A *link* is a short inequality on indicators that a single swap often cannot keep. It comes from a
limit, such as child <= parent, a + b <= 1 or both >= a + b - 1, or from a linear row on a few counted
columns, where one that leaves zero needs another to make up for it. Links only guide the search:
what is feasible is still said by the rules and the program.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_entries, row_of_entry
from cvxcard.model.program import Program
from cvxcard.model.rules import LIMIT_TOLERANCE, Rules
from cvxcard.utilities.arrays import Bools, Floats, Ints

_LONGEST_ROW = 8  # columns; in a longer row some active column can nearly always make up
_BINDING = 1e-9  # in scaled units

Move: TypeAlias = dict[int, int]  # the new layer of each slot that changes


class Preference(NamedTuple):
    """How to choose where a link can be kept in several ways."""

    merit: Floats  # of having each slot active
    layer: Ints  # in which each slot would rather be active


class _Indicator(NamedTuple):
    """It is on if one of its slots is in one of that slot's layers."""

    weight: float
    members: list[tuple[int, tuple[int, ...]]]


def find_links(program: Program, rules: Rules) -> Links | None:
    """None if single swaps serve, which for a model with one limit and a budget is seen at once."""
    if len(rules.most) <= 1 and np.all(np.diff(program.rows.indptr) > _LONGEST_ROW):
        return None
    of_limits, most = _from_limits(program, rules)
    of_rows = _from_rows(program, rules)
    weights = sp.csr_array(sp.block_diag([of_limits, of_rows]))
    links = Links(rules, weights, np.append(most, np.zeros(of_rows.shape[0])))
    # Exclusions that share no column are kept by a swap of one member for another.
    overlapping = np.any(np.diff(links.of_slot.indptr) > 1)
    return links if overlapping or np.any(weights.data < 0) else None


class Links:
    """weights @ indicators <= most. The indicators are the rules' units, then "slot is active"."""

    def __init__(self, rules: Rules, weights: Any, most: Floats) -> None:
        self._rules, self._weights, self._most = rules, weights, most + LIMIT_TOLERANCE
        own, units = np.arange(rules.size), len(rules.prices)
        self._slot = np.append(rules.slot, own)
        self._on = np.hstack([rules.on, np.arange(len(rules.on))[:, None] > 0 * own])
        indicator, entry = np.append(rules.entries.unit, units + own), np.arange(len(self._slot))
        ones, height = np.ones(len(entry)), units + rules.size
        self._entries = sp.csr_array((ones, (indicator, entry)), (height, len(entry)))
        self._slots = sp.csr_array((ones, (indicator, self._slot)), (height, rules.size))
        self.of_slot = sp.csr_array((abs(weights) @ self._slots).T)  # slots x links
        self.linked: Bools = np.diff(self.of_slot.indptr) > 0
        self._terms, self._links_of = cache(self._read_terms), cache(self._read_links)
        self._layers_by_count = cache(self._order_layers)
        self.visited = 0  # indicators, as a measure of work

    def with_partners(self, slots: Ints) -> Ints:
        """These slots and all that they may need, ascending: what a working set must hold."""
        needing, needed = (self._weights.multiply(sign).maximum(0) for sign in (1, -1))
        chosen, count = np.zeros(self._rules.size), 0
        chosen[slots] = 1.0
        while count < (count := np.count_nonzero(chosen)):
            chosen += (needing @ (self._slots @ chosen) > 0) @ needed @ self._slots
        return np.flatnonzero(chosen)

    def close(self, support: Ints, move: Move, preference: Preference) -> Move | None:
        """The move with what it needs, and without what needs it. None if a link stays broken."""
        move = dict(move)
        pending = [link for slot in move for link in self._links_of(slot)]
        growing = any(move.values())
        return move if self._propagate(support, move, pending, growing, preference) else None

    def mend(self, support: Ints, fixed: Iterable[int], preference: Preference) -> Ints:
        """A support near this one that keeps the links, as far as the `fixed` slots allow."""
        on = self._entries @ self._on[support[self._slot], np.arange(len(self._slot))] > 0
        move = {slot: support.item(slot) for slot in fixed}
        for link in np.flatnonzero(self._weights @ on > self._most).tolist():
            for growing in (True, False):
                trial = dict(move)
                if self._propagate(support, trial, [link], growing, preference):
                    move = trial
                    break
        mended = support.copy()
        mended[list(move)] = list(move.values())
        return mended

    def _propagate(
        self, support: Ints, move: Move, pending: list[int], growing: bool, preference: Preference
    ) -> bool:
        """Switch indicators until the pending links hold. No slot changes twice."""
        while pending:
            link = pending.pop()
            load, repairs = 0.0, []
            for weight, members in self._terms(link):
                active = [s for s, layers in members if move.get(s, support.item(s)) in layers]
                load += weight if active else 0.0
                if bool(active) == (weight > 0):
                    repairs.append((members, active))
                self.visited += len(members)
            if load <= self._most.item(link):
                continue
            options = list(self._repairs(repairs, move, growing, preference))
            if not options:
                return False
            _, _, change = max(options, key=lambda option: option[:2])
            move |= change
            pending += [link for slot in change for link in self._links_of(slot)]
        return True

    def _repairs(
        self, indicators: list[Any], move: Move, growing: bool, preference: Preference
    ) -> Iterator[tuple[bool, float, Move]]:
        """Each way to switch one indicator: whether it goes the move's way, its merit, and it."""
        merit, layer = preference
        for members, active in indicators:
            if not active:
                for slot, layers in members:
                    if slot not in move and layers:
                        liked = layer.item(slot) if layer.item(slot) in layers else layers[0]
                        yield growing, merit.item(slot), {slot: liked}
            elif move.keys().isdisjoint(active):
                off = {
                    slot: next((k for k in self._layers_by_count(slot) if k not in layers), -1)
                    for slot, layers in members
                    if slot in active
                }
                if min(off.values()) >= 0:
                    yield not growing, -sum(map(merit.item, active)), off

    def _read_links(self, slot: int) -> list[int]:
        return row_entries(self.of_slot, slot)[0].tolist()

    def _read_terms(self, link: int) -> list[_Indicator]:
        terms = []
        for indicator, weight in zip(*row_entries(self._weights, link), strict=True):
            members = []
            for entry in row_entries(self._entries, indicator)[0].tolist():
                slot = self._slot.item(entry)
                layers = (k for k in self._layers_by_count(slot) if self._on[k, entry])
                members.append((slot, tuple(layers)))
            terms.append(_Indicator(float(weight), members))
        return terms

    def _order_layers(self, slot: int) -> list[int]:
        """A slot's pieces: those that count least first, and of those the widest."""
        rules = self._rules
        counted = rules.on[:, rules.slot == slot].sum(axis=1)
        order = np.lexsort((rules.low[:, slot] - rules.high[:, slot], counted))
        return order[rules.present[order, slot]].tolist()


def _from_limits(program: Program, rules: Rules) -> tuple[Any, Floats]:
    """The sides of limits that set units against each other, or that allow one at most."""
    weights = sp.csr_array(sp.vstack([rules.weights, -rules.weights]))
    weights.eliminate_zeros()
    most, row = np.append(rules.most, -rules.least), row_of_entry(weights)
    rising, falling = (np.bincount(row, s * weights.data > 0, len(most)) for s in (1, -1))
    implies = (rising > 0) & (falling > 0) & (most < np.inf)
    excludes = (rising > 1) & (falling == 0) & (most < 2)  # the least weight of a limit is 1

    # A count on one side of a free column, in no other limit, is best on whenever it may be.
    entries, idle = rules.entries, (program.linear == 0) & (program.hessian.diagonal == 0)
    spare = rules.units((entries.side != 0) & idle[entries.column]) & (rules.prices == 0)
    spare &= np.bincount(rules.weights.indices, minlength=len(spare)) == 1
    either = excludes & (rising == 2) & (np.bincount(row, spare[weights.indices], len(most)) == 1)
    kept, either = np.flatnonzero(implies | excludes), np.flatnonzero(either)
    return sp.vstack([weights[kept], -weights[either]]), np.append(most[kept], -most[either])


def _from_rows(program: Program, rules: Rules) -> Any:
    """Where a short row binds at zero, a column that would break it needs one that relieves it."""
    slot_of = np.full(program.size, -1)
    slot_of[rules.columns] = np.where(rules.low[0] == rules.high[0], np.arange(rules.size), -1)
    lower, upper = rules.hull(rules.present, program.lower, program.upper)
    zero = np.clip(0.0, *rules.bounds(rules.rest(), program.lower, program.upper))
    short = np.flatnonzero(np.diff(program.rows.indptr) <= _LONGEST_ROW)
    rows = sp.csr_array(sp.vstack([program.rows[short], -program.rows[short]]))
    slack = np.append(program.row_upper[short], -program.row_lower[short]) - rows @ zero
    row, column = row_of_entry(rows), rows.indices
    ways = np.array([upper > zero, lower < zero])[:, column]
    breaks, relieves = np.where(rows.data > 0, ways, ways[::-1])
    binds = np.abs(slack) * np.tile(program.scaling.rows[short], 2) <= _BINDING
    binds &= np.bincount(row, relieves & (slot_of[column] < 0), len(slack)) == 0

    def marked(chosen: Bools) -> tuple[Ints, Ints]:
        chosen = chosen & binds[row] & (slot_of[column] >= 0)
        return row[chosen], slot_of[column[chosen]]

    places, (needing_row, needing) = marked(relieves), marked(breaks)
    relievers = sp.csr_array((np.ones(len(places[0])), places), (len(slack), rules.size))
    own = sp.eye_array(rules.size, format="csr")[needing]
    others = sp.csr_array((relievers[needing_row] - own).maximum(0))
    others.eliminate_zeros()
    return sp.csr_array(own - others)[np.flatnonzero(np.diff(others.indptr))]
