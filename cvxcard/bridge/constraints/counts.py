"""Turns `card`, `zero_or_at_least` and `within` into rules on columns of z."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcard.atoms.card import Card, signed_part
from cvxcard.atoms.minimum_size import Shortfall
from cvxcard.atoms.within import Distance
from cvxcard.bridge.constraints.lifting import Lifter
from cvxcard.bridge.reading.affine import Affine
from cvxcard.bridge.reading.builder import Builder, Triples, csr, joined
from cvxcard.bridge.reading.refusals import vanishing_count
from cvxcard.bridge.reading.variables import Layout
from cvxcard.model.csr import row_of_entry
from cvxcard.model.model import Membership
from cvxcard.model.pieces import ROUNDING
from cvxcard.model.program import Program
from cvxcard.model.rules import Entries, Rules, Sizes
from cvxcard.utilities.arrays import Bools, Floats, Ints

_WHOLE, _REAL = np.zeros(0, np.int64), np.zeros(0)


class Sums:
    """Weighted sums of units, a row each, collected before the number of units is known."""

    def __init__(self) -> None:
        self._parts: list[Triples] = [(_WHOLE, _WHOLE, _REAL)]
        self.height = 0

    def append(self, triples: Triples, height: int) -> None:
        self._parts.append((triples[0] + self.height, triples[1], triples[2]))
        self.height += height

    def triples(self) -> Triples:
        row, unit, weight = joined(self._parts)
        return row, unit, weight

    def total(self, units: int) -> Floats:
        """The sum of all the rows."""
        _, unit, weight = self.triples()
        return np.bincount(unit, weight, units).astype(float)


class Counts:
    """Collects the rules."""

    def __init__(self, layout: Layout, builder: Builder) -> None:
        self.lifter = Lifter(layout, builder)
        self._atoms: dict[int, tuple[Card, int, Ints]] = {}  # the atom, its first unit, outputs
        self._entries: list[Any] = [(_WHOLE, _REAL, _WHOLE, _WHOLE)]
        self._sizes: list[Any] = [(_WHOLE, _REAL, _REAL, _WHOLE)]
        self._limits, self._sides = Sums(), [(_REAL, _REAL)]
        self.prices, self.fees, self.charges = Sums(), Sums(), Sums()  # fees lower a ratio's gain
        self.units = 0
        self.sets: list[Membership] = []

    def add_units(self, entries: Entries, count: int) -> int:
        """Units that are numbered from 0 in `entries`. Returns the number of the first."""
        self._entries.append(entries._replace(unit=self.units + entries.unit))
        self.units += count
        return self.units - count

    def add_sizes(self, sizes: Sizes) -> None:
        self._sizes.append(sizes)

    def add_limits(self, triples: Triples, least: Floats, most: Floats) -> None:
        self._limits.append(triples, len(most))
        self._sides.append((least, most))

    def add_price(self, atom: Card, weights: Floats) -> None:
        first, output = self._register(atom)
        units = first + np.arange(len(output))
        self.prices.append((np.zeros(len(units), np.int64), units, weights[output]), 1)

    def add_size(self, atom: Shortfall) -> None:
        expr, side = signed_part(atom.args[0])
        column, anchor, scale = self.lifter.of_expression(expr)
        self.add_sizes(Sizes(column, anchor, atom.sizes() / np.abs(scale), _sides(side, scale)))

    def add_set(self, atom: Distance) -> None:
        self.sets.append(Membership(self.lifter.whole(atom.args[0]), atom.set))

    def on_units(self, affine: Affine) -> Triples:
        """The weights of the units in an expression whose sources are all counts."""
        parts = [(_WHOLE, _WHOLE, _REAL)]
        for source, block in affine.terms.values():
            first, output = self._register(source)
            row, chosen, value = block.triples()
            # Each coefficient of an output goes to all the units that add to it.
            order = np.argsort(output, kind="stable")
            starts = np.searchsorted(output[order], np.arange(source.size + 1))
            lengths = np.diff(starts)[chosen]
            which = np.repeat(np.arange(len(row)), lengths)
            at = np.arange(len(which)) + (starts[chosen + 1] - np.cumsum(lengths))[which]
            parts.append((row[which], first + order[at], value[which]))
        row, unit, value = joined(parts)
        return row, unit, value

    def rules(self, program: Program, exact: Bools) -> Rules:
        """`exact` marks the charges that must equal their counts."""
        rules = self._build(program)
        charge, unit, weight = self.charges.triples()
        charged = np.zeros(self.units, bool)
        charged[unit[(weight < 0) | exact[charge]]] = True
        roles = {
            "rewarded": (self.prices.total(self.units) < 0) | (self.fees.total(self.units) < 0),
            "in an equality": charged & np.isin(np.arange(self.units), unit[exact[charge]]),
            "bounded from below": charged | _bounded_from_below(rules),
        }
        wanted = np.any(list(roles.values()), axis=0)
        if (vanishing := _vanishing(rules, wanted)).any():
            self._separate_integers(Entries._make(part[vanishing] for part in rules.entries))
            rules = self._build(program)
            units = rules.entries.unit[_vanishing(rules, wanted)]
            for atom, first, output in self._atoms.values():
                if len(own := units[(first <= units) & (units < first + len(output))]):
                    raise vanishing_count(atom, next(r for r in roles if roles[r][own].any()))
        return rules

    def _build(self, program: Program) -> Rules:
        entries, sizes = Entries(*joined(self._entries)), Sizes(*joined(self._sizes))
        (row, unit, weight), (least, most) = self._limits.triples(), joined(self._sides)
        # Write `-2 * card(x) <= -2 * K` as `card(x) >= K`.
        step = np.full(len(most), np.inf)
        np.minimum.at(step, row, np.abs(weight))
        step = np.where(step < np.inf, step, 1.0)
        step[np.bincount(row, weight > 0, len(most)) == 0] *= -1
        weights = csr((row, unit, weight / step[row]), len(most), self.units)
        least, most = np.where(step > 0, (least, most), (most, least)) / step
        prices = self.prices.total(self.units) + self.fees.total(self.units)
        limits = (weights, least, most)
        charged = np.bincount(self.charges.triples()[1], minlength=self.units) > 0
        return Rules.build(entries, sizes, limits, prices, program.lower, program.upper, charged)

    def _register(self, atom: Card) -> tuple[int, Ints]:
        if id(atom) not in self._atoms:
            expr, side = signed_part(atom.args[0])
            column, anchor, scale = self.lifter.of_expression(expr)
            unit, output = atom.units()
            first = self.add_units(Entries(column, anchor, _sides(side, scale), unit), len(output))
            self._atoms[id(atom)] = (atom, first, output)
        return self._atoms[id(atom)][1:]

    def _separate_integers(self, entries: Entries) -> None:
        """A column on a lattice has a minimum size: the distance to its nearest other point."""
        step = self.lifter.steps()[entries.column]
        column, anchor, step = entries.column[step > 0], entries.anchor[step > 0], step[step > 0]
        for side in (-1, 1):
            place = side * anchor / step
            size = step * (np.floor(place + ROUNDING * np.abs(place)) + 1 - place)
            self.add_sizes(Sizes(column, anchor, size, np.full(len(column), side)))


def _sides(side: int, scale: Floats) -> Ints:
    return side * np.sign(scale).astype(np.int64)


def _bounded_from_below(rules: Rules) -> Bools:
    """The units that a limit may need on."""
    bounded, weight = np.zeros(len(rules.prices), bool), rules.weights.data
    if np.any(rules.least > -np.inf) or np.any(weight < 0):
        smallest, largest = rules.load_range(rules.present)
        row = row_of_entry(rules.weights)
        binds = np.where(weight > 0, (rules.least > smallest)[row], (rules.most < largest)[row])
        bounded[rules.weights.indices[binds]] = True
    return bounded


def _vanishing(rules: Rules, wanted: Bools) -> Bools:
    """The entries of these units that count however near they come to their anchors."""
    anchor = rules.entries.anchor
    if not wanted.any():
        return np.zeros(len(anchor), bool)
    touches = (rules.low[:, rules.slot] <= anchor) & (anchor <= rules.high[:, rules.slot])
    return wanted[rules.entries.unit] & (touches & rules.on).any(axis=0)
