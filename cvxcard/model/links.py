"""Implications and exclusions between indicators, and the closure of a move under them.

A *link* is a short inequality on indicators that a single swap often cannot keep. It comes from a
limit, such as child <= parent, a + b <= 1 or both >= a + b - 1, or from a linear row on a few
counted columns, where one that leaves zero needs another to make up for it. Links only guide the
search: what is feasible is still said by the rules and the program.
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
from cvxcard.utilities.tolerances import ACCURACY

LONGEST_LINK = 8  # columns; in a longer row some active column can nearly always make up

Move: TypeAlias = dict[int, int]  # the new disjunct of each slot that changes


class Preference(NamedTuple):
    """How to choose where a link can be kept in several ways."""

    merit: Floats  # of having each slot active
    disjunct: Ints  # in which each slot would rather be active


class _Indicator(NamedTuple):
    """It is on if one of its slots is in one of that slot's disjuncts."""

    weight: float
    members: list[tuple[int, tuple[int, ...]]]


class _Inequalities(NamedTuple):
    """For each link, the sum of weight * indicator is at most `most`."""

    link: Ints
    indicator: Ints
    weight: Floats
    most: Floats


_NONE = _Inequalities(*np.zeros((2, 0), np.int64), *np.zeros((2, 0)))


def find_links(program: Program, rules: Rules) -> Links | None:
    """None if single swaps serve, which for a model with one limit and a budget is seen at once."""
    stated, implied = _from_limits(program, rules), _from_rows(program, rules)
    if not len(stated.most) and not len(implied.most):
        return None
    implied = implied._replace(link=len(stated.most) + implied.link)
    link, indicator, weight, most = _Inequalities._make(map(np.append, stated, implied))
    shape = (len(most), len(rules.prices) + rules.size)
    links = Links(rules, sp.csr_array((weight, (link, indicator)), shape), most)
    # Exclusions that share no column are kept by a swap of one member for another.
    overlapping = np.any(links.degree > 1)
    return links if overlapping or np.any(weight < 0) else None


class Links:
    """weights @ indicators <= most. The indicators are the rules' own, then "slot is active"."""

    def __init__(self, rules: Rules, weights: Any, most: Floats) -> None:
        self._rules, self._weights, self._most = rules, weights, most + LIMIT_TOLERANCE
        own, count = np.arange(rules.size), len(rules.prices)
        self._slot = np.append(rules.slot, own)
        is_active = np.repeat(np.arange(len(rules.on))[:, None] > 0, rules.size, axis=1)
        self._on = np.hstack([rules.on, is_active])
        indicator = np.append(rules.entries.indicator, count + own)
        entry = np.arange(len(self._slot))
        ones, height = np.ones(len(entry)), count + rules.size
        self._entries = sp.csr_array((ones, (indicator, entry)), (height, len(entry)))
        slots = sp.csr_array((ones, (indicator, self._slot)), (height, rules.size))
        # Slots x links: those in which a slot has a positive weight, and a negative one.
        self._rising = sp.csr_array((weights.maximum(0) @ slots).T)
        self._falling = sp.csr_array((-weights.minimum(0) @ slots).T)
        self.degree: Ints = np.diff(self._rising.indptr) + np.diff(self._falling.indptr)
        self._counts_at_zero = np.bincount(rules.slot, rules.on[0], rules.size) > 0
        self._terms = cache(self._read_terms)
        self._disjuncts_by_count = cache(self._order_disjuncts)
        self.visited = 0  # indicators, as a measure of work

    def with_partners(self, slots: Ints) -> Ints:
        """These slots and all that they may need, ascending: what a working set must hold."""
        chosen, count = np.zeros(self._rules.size), 0
        chosen[slots] = 1.0
        while count < (count := int(np.count_nonzero(chosen))):
            chosen += self._falling @ (chosen @ self._rising > 0)
        return np.flatnonzero(chosen)

    def close(self, support: Ints, move: Move, preference: Preference) -> Move | None:
        """The move with what it needs, and without what needs it. None if a link stays broken."""
        move = dict(move)
        pending = self._at_risk(support, move)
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
            activity, repairs = 0.0, []
            for weight, members in self._terms(link):
                active = [
                    s for s, disjuncts in members if move.get(s, support.item(s)) in disjuncts
                ]
                activity += weight if active else 0.0
                if bool(active) == (weight > 0):
                    repairs.append((members, active))
                self.visited += len(members)
            if activity <= self._most.item(link):
                continue
            options = list(self._repairs(repairs, move, growing, preference))
            if not options:
                return False
            _, _, change = max(options, key=lambda option: option[:2])
            move |= change
            pending += self._at_risk(support, change)
        return True

    def _at_risk(self, support: Ints, move: Move) -> list[int]:
        """The links whose activity the move may raise."""
        links: list[int] = []
        for slot, disjunct in move.items():
            counts_at_zero = self._counts_at_zero[slot]
            if disjunct or counts_at_zero:
                links += row_entries(self._rising, slot)[0].tolist()
            if support[slot] or counts_at_zero:
                links += row_entries(self._falling, slot)[0].tolist()
        return links

    def _repairs(
        self, indicators: list[Any], move: Move, growing: bool, preference: Preference
    ) -> Iterator[tuple[bool, float, Move]]:
        """Each way to switch one indicator: whether it goes the move's way, its merit, and it."""
        merit, disjunct = preference
        for members, active in indicators:
            if not active:
                for slot, disjuncts in members:
                    if slot not in move and disjuncts:
                        liked = (
                            disjunct.item(slot)
                            if disjunct.item(slot) in disjuncts
                            else disjuncts[0]
                        )
                        yield growing, merit.item(slot), {slot: liked}
            elif move.keys().isdisjoint(active):
                off = {
                    slot: next(
                        (k for k in self._disjuncts_by_count(slot) if k not in disjuncts), -1
                    )
                    for slot, disjuncts in members
                    if slot in active
                }
                if min(off.values()) >= 0:
                    yield not growing, -sum(map(merit.item, active)), off

    def _read_terms(self, link: int) -> list[_Indicator]:
        terms = []
        for indicator, weight in zip(*row_entries(self._weights, link), strict=True):
            members = []
            for entry in row_entries(self._entries, indicator)[0].tolist():
                slot = self._slot.item(entry)
                disjuncts = (k for k in self._disjuncts_by_count(slot) if self._on[k, entry])
                members.append((slot, tuple(disjuncts)))
            terms.append(_Indicator(float(weight), members))
        return terms

    def _order_disjuncts(self, slot: int) -> list[int]:
        """A slot's disjuncts: those that count least first, and of those the widest."""
        rules = self._rules
        counted = rules.on[:, rules.slot == slot].sum(axis=1)
        order = np.lexsort((rules.low[:, slot] - rules.high[:, slot], counted))
        return order[rules.present[order, slot]].tolist()


def _from_limits(program: Program, rules: Rules) -> _Inequalities:
    """The sides of limits that set indicators against each other, or that allow one at most."""
    if len(rules.most) <= 1 and not np.any(rules.weights.data < 0):
        return _NONE
    row, indicator, weight, most = _both_sides(rules.weights, rules.least, rules.most)
    rising, falling = (np.bincount(row, side, len(most)) for side in (weight > 0, weight < 0))
    implies = (rising > 0) & (falling > 0) & (most < np.inf)
    excludes = (rising > 1) & (falling == 0) & (most < 2)  # the least weight of a limit is 1
    if not np.any(implies | excludes):
        return _NONE

    # A count on one side of a costless column, in no other limit, is best on whenever it may be:
    # that of a shortfall from a moving size. So one of the two that it excludes is always on.
    costless = ((program.linear == 0) & (program.hessian.diagonal == 0))[rules.columns]
    spare = rules.indicators((rules.entries.side != 0) & costless[rules.slot]) & (rules.prices == 0)
    spare &= np.bincount(rules.weights.indices, minlength=len(spare)) == 1
    either = excludes & (rising == 2) & (np.bincount(row, spare[indicator], len(most)) == 1)
    opposite = np.roll(np.arange(len(most)), len(rules.most))
    most = np.where(either[opposite], -most[opposite], most)
    kept = implies | excludes | either[opposite]
    terms = kept[row] & (weight != 0)
    return _Inequalities(
        (np.cumsum(kept) - 1)[row[terms]], indicator[terms], weight[terms], most[kept]
    )


def _from_rows(program: Program, rules: Rules) -> _Inequalities:
    """Where a short row binds at zero, a column that would break it needs one that relieves it."""
    short = np.diff(program.rows.indptr) <= LONGEST_LINK
    if not short.any():
        return _NONE
    zero = np.clip(0.0, *rules.bounds(rules.empty_support(), program.lower, program.upper))
    activity, sizes = program.activity(zero), program.scaling.rows
    least, most = ((side - activity) * sizes for side in (program.row_lower, program.row_upper))
    row, column, value, slack = _both_sides(program.rows, least, most, among=short)

    slot_of = np.full(program.size, -1)
    slot_of[rules.columns] = np.where(rules.low[0] == rules.high[0], np.arange(rules.size), -1)
    lower, upper = rules.relaxed_bounds(program)
    slot, ways = slot_of[column], np.array([upper > zero, lower < zero])[:, column]
    breaks, relieves = np.where(value > 0, ways, ways[::-1])
    always_relieved = np.bincount(row, relieves & (slot < 0), len(slack)) > 0
    binding = (slot >= 0) & ((np.abs(slack) <= ACCURACY) & ~always_relieved)[row]

    # Pair each column that breaks a row with the others in that row that relieve it.
    needing = np.flatnonzero(binding & breaks)
    other = needing[:, None] + np.arange(1 - LONGEST_LINK, LONGEST_LINK)
    inside = (other >= 0) & (other < len(row)) & (other != needing[:, None])
    other = np.where(inside, other, 0)
    paired = inside & (row[other] == row[needing, None]) & (binding & relieves)[other]
    needing, other, paired = (part[paired.any(axis=1)] for part in (needing, other, paired))
    return _Inequalities(
        np.append(np.arange(len(needing)), paired.nonzero()[0]),
        len(rules.prices) + slot[np.append(needing, other[paired])],
        np.append(np.ones(len(needing)), -np.ones(paired.sum())),
        np.zeros(len(needing)),
    )


def _both_sides(
    matrix: Any, least: Floats, most: Floats, among: Bools | None = None
) -> _Inequalities:
    """Rows with two ends, as their upper sides followed by their lower sides."""
    row = row_of_entry(matrix)
    kept = slice(None) if among is None else among[row]
    row, column, value = row[kept], matrix.indices[kept], matrix.data[kept]
    return _Inequalities(
        np.append(row, row + len(most)),
        np.tile(column, 2),
        np.append(value, -value),
        np.append(most, -least),
    )
