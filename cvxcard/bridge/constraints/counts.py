"""Turns `card`, `zero_or_at_least` and `within` into rules on columns of z."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cvxcard.atoms.card import Card, signed_part
from cvxcard.atoms.minimum_size import Shortfall
from cvxcard.atoms.within import Distance
from cvxcard.bridge.constraints.lifting import Lifter
from cvxcard.bridge.reading.affine import Affine
from cvxcard.bridge.reading.builder import Builder, Triples, csr, joined
from cvxcard.bridge.reading.refusals import (
    count_under_count,
    discrete_parent,
    signed_under_moving_size,
    vanishing_count,
)
from cvxcard.bridge.reading.variables import Layout
from cvxcard.model.csr import ranges, row_of_entry
from cvxcard.model.disjuncts import SAME_POINT
from cvxcard.model.model import Membership
from cvxcard.model.program import Program
from cvxcard.model.rules import Entries, Rules, Sizes, normalised
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY

_NO_INTS, _NO_FLOATS = np.zeros(0, np.int64), np.zeros(0)


class Sums:
    """Weighted sums of indicators, a row each, collected before their number is known."""

    def __init__(self) -> None:
        self._parts: list[Triples] = [(_NO_INTS, _NO_INTS, _NO_FLOATS)]
        self.height = 0

    def append(self, triples: Triples, height: int) -> None:
        self._parts.append((triples[0] + self.height, triples[1], triples[2]))
        self.height += height

    def triples(self) -> Triples:
        row, indicator, weight = joined(self._parts)
        return row, indicator, weight

    def total(self, indicators: int) -> Floats:
        """The sum of all the rows."""
        _, indicator, weight = self.triples()
        return np.bincount(indicator, weight, indicators).astype(float)


class Counts:
    """Collects the rules."""

    def __init__(self, layout: Layout, builder: Builder) -> None:
        self.lifter = Lifter(layout, builder)
        self._atoms: dict[
            int, tuple[Card, Ints, Ints]
        ] = {}  # the atom, its indicators, their outputs
        self._unsigned: list[tuple[Shortfall, Entries]] = []  # each must lie on its entry's side
        self._entries: list[Any] = [(_NO_INTS, _NO_FLOATS, _NO_INTS, _NO_INTS)]
        self._sizes: list[Any] = [(_NO_INTS, _NO_FLOATS, _NO_FLOATS, _NO_INTS)]
        self._limits, self._sides = Sums(), [(_NO_FLOATS, _NO_FLOATS)]
        self.prices, self.fees, self.charges = Sums(), Sums(), Sums()  # fees lower a ratio's gain
        self.fees_cost = True  # False where only a solve can tell whether a lower gain is worse
        self.indicators = 0
        self.switched = _NO_INTS  # the indicators of booleans, which may be on beside zeros
        self.sets: list[Membership] = []

    def add_indicators(self, entries: Entries, count: int) -> int:
        """Indicators that are numbered from 0 in `entries`. Returns the number of the first."""
        self._entries.append(entries._replace(indicator=self.indicators + entries.indicator))
        self.indicators += count
        return self.indicators - count

    def add_sizes(self, sizes: Sizes) -> None:
        self._sizes.append(sizes)

    def add_limits(self, triples: Triples, least: Floats, most: Floats) -> None:
        self._limits.append(triples, len(most))
        self._sides.append((least, most))

    def add_price(self, atom: Card, weights: Floats) -> None:
        indicators, output = self._register(atom)
        self.prices.append((np.zeros(len(indicators), np.int64), indicators, weights[output]), 1)

    def add_size(self, atom: Shortfall) -> None:
        expr, side = signed_part(atom.args[0])
        column, anchor, scale = self.lifter.of_expression(expr)
        if not atom.args[1].variables():
            self.add_sizes(Sizes(column, anchor, atom.sizes() / np.abs(scale), _sides(side, scale)))
            return
        # A size that moves: no entry is both nonzero and short of its size.
        each, sign = np.arange(expr.size), side or 1
        nonzero = Entries(column, anchor, _sides(side, scale), each)
        if not side:
            self._unsigned.append((atom, nonzero._replace(side=_sides(1, scale))))
        column, anchor, scale = self.lifter.of_expression(sign * expr - atom.args[1])
        short = Entries(column, anchor, _sides(-1, scale), each)
        first = [self.add_indicators(entries, len(each)) for entries in (nonzero, short)]
        pairs = (np.tile(each, 2), np.add.outer(first, each).ravel(), np.ones(2 * len(each)))
        self.add_limits(pairs, np.full(len(each), -np.inf), np.ones(len(each)))

    def add_set(self, atom: Distance) -> None:
        self.sets.append(Membership(self.lifter.whole(atom.args[0]), atom.set))

    def anchors(self) -> tuple[Ints, Floats]:
        """The columns that a count or a minimum size speaks of so far, and the anchor of each."""
        column, anchor = joined([part[:2] for part in (*self._entries, *self._sizes)])
        return column, anchor

    def on_indicators(self, affine: Affine) -> Triples:
        """The weights of the indicators in an expression whose sources are all counts."""
        parts = [(_NO_INTS, _NO_INTS, _NO_FLOATS)]
        for source, block in affine.terms.values():
            indicators, output = self._register(source)
            row, chosen, value = block.triples()
            # Each coefficient of an output goes to all the indicators that add to it.
            order = np.argsort(output, kind="stable")
            starts = np.searchsorted(output[order], np.arange(source.size + 1))
            which, at = ranges(starts[chosen], np.diff(starts)[chosen])
            parts.append((row[which], indicators[order[at]], value[which]))
        row, indicator, value = joined(parts)
        return row, indicator, value

    def indicators_with_own_column(self) -> Bools:
        """Those that count both sides of a column of which no other entry or size speaks."""
        column, _, side, indicator = joined(self._entries)
        mentions = np.bincount(np.append(column, joined(self._sizes)[0]))
        return np.bincount(indicator, (mentions[column] == 1) & (side == 0), self.indicators) > 0

    def rules(self, program: Program, exact: Bools) -> Rules:
        """`exact` marks the charges that must equal their counts."""
        for atom, entries in self._unsigned:
            lower, upper = (side[entries.column] for side in program.implied_bounds)
            beyond = np.where(entries.side > 0, entries.anchor - lower, upper - entries.anchor)
            if np.any(beyond > ACCURACY * program.scaling.columns[entries.column]):
                raise signed_under_moving_size(atom)
        rules = self._build(program)
        charge, indicator, weight = self.charges.triples()
        rebated = (self.fees.total(self.indicators) < 0) & self.fees_cost
        rewarded = (self.prices.total(self.indicators) < 0) | rebated
        equated, raised = np.zeros((2, self.indicators), bool)
        equated[indicator[exact[charge]]], raised[indicator[weight < 0]] = True, True
        wanted = rewarded | equated | raised | rules.needed
        wanted[self.switched] = False
        if not (vanishing := rules.vanishing(wanted)).any():
            return rules

        self._separate_integers(Entries._make(part[vanishing] for part in rules.entries))
        rules = self._build(program)
        vanishing = rules.indicators(rules.vanishing(wanted))
        demanded, compared = _needed_but_no_parents(rules)
        discrete = rules.indicators(self._discrete_columns(program)[rules.entries.column])
        for indicators, refusal in (
            (rewarded, partial(vanishing_count, role="rewarded")),
            (equated, partial(vanishing_count, role="in an equality")),
            (raised | demanded, partial(vanishing_count, role="bounded from below")),
            (compared, count_under_count),
            (discrete, discrete_parent),
        ):
            for refused in np.flatnonzero(indicators & vanishing)[:1]:
                raise refusal(next(a for a, own, _ in self._atoms.values() if refused in own))
        return rules

    def _build(self, program: Program) -> Rules:
        entries, sizes = Entries(*joined(self._entries)), Sizes(*joined(self._sizes))
        least, most = joined(self._sides)
        limits = normalised(csr(self._limits.triples(), len(most), self.indicators), least, most)
        prices = self.prices.total(self.indicators) + self.fees.total(self.indicators)
        charged = np.bincount(self.charges.triples()[1], minlength=self.indicators) > 0
        return Rules.build(entries, sizes, limits, prices, program.lower, program.upper, charged)

    def _register(self, atom: Card) -> tuple[Ints, Ints]:
        if id(atom) not in self._atoms:
            expr, side = signed_part(atom.args[0])
            column, anchor, scale = self.lifter.of_expression(expr)
            indicator, output = atom.indicators()
            first = self.add_indicators(
                Entries(column, anchor, _sides(side, scale), indicator), len(output)
            )
            self._atoms[id(atom)] = (atom, first + np.arange(len(output)), output)
        return self._atoms[id(atom)][1:]

    def _discrete_columns(self, program: Program) -> Bools:
        """The columns in a set, and those that an equality ties to one integer column."""
        rows, discrete = program.rows, np.zeros(program.size, bool)
        pairs = np.flatnonzero(
            (np.diff(rows.indptr) == 2) & (program.row_lower == program.row_upper)
        )
        tied = rows.indices[rows.indptr[pairs] + np.array([[0], [1]])]
        discrete[tied[:, np.isin(tied, np.flatnonzero(self.lifter.steps())).any(axis=0)]] = True
        for member in self.sets:
            discrete[member.columns] = True
        return discrete

    def _separate_integers(self, entries: Entries) -> None:
        """A column on a lattice has a minimum size: the distance to its nearest other point."""
        step = self.lifter.steps()[entries.column]
        column, anchor, step = entries.column[step > 0], entries.anchor[step > 0], step[step > 0]
        for side in (-1, 1):
            place = side * anchor / step
            size = step * (np.floor(place + SAME_POINT * np.abs(place)) + 1 - place)
            self.add_sizes(Sizes(column, anchor, size, np.full(len(column), side)))


def _sides(side: int, scale: Floats) -> Ints:
    return side * np.sign(scale).astype(np.int64)


def _needed_but_no_parents(rules: Rules) -> tuple[Bools, Bools]:
    """The indicators of limits that ask for some nonzeros, and of those that set many against many.

    The other limits that need indicators on are hierarchies: they hold where all is zero, and have
    one child or one parent.
    """
    row, indicator, height = row_of_entry(rules.weights), rules.weights.indices, len(rules.most)
    smallest, largest = rules.activity_range(rules.present)
    demanded, compared = np.zeros((2, len(rules.prices)), bool)
    for weight, most, activity in (
        (rules.weights.data, rules.most, largest),
        (-rules.weights.data, -rules.least, -smallest),
    ):
        children, parents = (np.bincount(row, side, height) for side in (weight > 0, weight < 0))
        needed = (weight < 0) & (most < activity)[row]
        demanded[indicator[needed & (most < 0)[row]]] = True
        compared[indicator[needed & (np.minimum(children, parents) > 1)[row]]] = True
    return demanded, compared
