"""Turns `card`, `zero_or_at_least` and `within` into rules on columns of z."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcard.atoms.card import Card, signed_part
from cvxcard.atoms.minimum_size import Shortfall
from cvxcard.atoms.rule_atom import RuleAtom, quote
from cvxcard.atoms.within import Distance
from cvxcard.bridge.affine import Affine, read
from cvxcard.bridge.builder import Builder, Triples, csr
from cvxcard.bridge.survey import holds_rule
from cvxcard.bridge.variables import Layout
from cvxcard.errors import ModelError
from cvxcard.model.csr import row_entries, row_of_entry
from cvxcard.model.model import Membership
from cvxcard.model.program import Program
from cvxcard.model.rules import Entries, Rules, Sizes
from cvxcard.utilities.arrays import Floats, Ints


class Counts:
    """Collects the rules. An expression that is not a shifted entry gets a column of its own."""

    def __init__(self, layout: Layout, builder: Builder) -> None:
        self._layout, self._builder = layout, builder
        self._lifted: dict[bytes, tuple[int, float]] = {}
        self._atoms: dict[int, tuple[Card, int, Ints]] = {}  # the atom, its first unit, outputs
        self._entries: list[Entries] = []
        self._sizes: list[Sizes] = []
        self._limits: list[tuple[Triples, Floats, Floats]] = []
        self._prices: list[tuple[int, Floats]] = []
        self._units = self._height = 0
        self.sets: list[Membership] = []
        self.names: list[tuple[str, int, tuple[int, ...]]] = []

    def add_price(self, atom: Card, weights: Floats) -> None:
        first, output = self._register(atom)
        self._prices.append((first, weights[output]))

    def add_limit(self, constraint: cp.Constraint, affine: Affine, equal: bool) -> None:
        """Add affine <= 0, or affine == 0, where the sources must all be counts."""
        parts = []
        for source, block in affine.terms.values():
            if not isinstance(source, Card):
                raise misplaced(source, constraint)
            first, output = self._register(source)
            row, chosen, value = block.triples()
            if source.size == 1:
                units = np.tile(np.arange(len(output)), len(row))
                row, value = np.repeat(row, len(output)), np.repeat(value, len(output))
            else:
                weights = csr((row, chosen, value), len(affine.offset), source.size)
                spread = weights[:, output].tocoo()
                row, units, value = spread.row, spread.col, spread.data
            parts.append((row + self._height, first + units, value))
        row, unit, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        most = -affine.offset
        self._limits.append(
            ((row, unit, value), most if equal else np.full_like(most, -np.inf), most)
        )
        self._height += len(most)

    def add_size(self, atom: Shortfall) -> None:
        column, anchor, scale = self._columns(atom.args[0])
        self._sizes.append(Sizes(column, anchor, atom.sizes() / np.abs(scale)))

    def add_set(self, atom: Distance) -> None:
        expr = atom.args[0]
        affine = read(expr)
        row, column, value = self._layout.triples(affine)
        plain = np.array_equal(row, np.arange(expr.size)) and len(np.unique(column)) == expr.size
        if not plain or affine.offset.any() or np.any(value != 1):
            column = self._lift((row, column, value), affine.offset)
        self.sets.append(Membership(column.reshape(expr.shape, order="F"), atom.set))

    def rules(self, program: Program) -> Rules:
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        entries = Entries(*_joined([(whole, real, whole, whole), *self._entries]))
        sizes = Sizes(*_joined([(whole, real, real), *self._sizes]))
        row, unit, weight = _joined([(whole, whole, real), *(limit[0] for limit in self._limits)])
        least, most = _joined([(real, real), *(limit[1:] for limit in self._limits)])
        # Write `-2 * card(x) <= -2 * K` as `card(x) >= K`.
        step = np.full(self._height, np.inf)
        np.minimum.at(step, row, np.abs(weight))
        step = np.where(step < np.inf, step, 1.0)
        step[np.bincount(row, weight > 0, self._height) == 0] *= -1
        weights = csr((row, unit, weight / step[row]), self._height, self._units)
        least, most = np.where(step > 0, (least, most), (most, least)) / step
        prices = np.zeros(self._units)
        for first, values in self._prices:
            prices[first : first + len(values)] += values
        rules = Rules.build(
            entries, sizes, (weights, least, most), prices, program.lower, program.upper
        )
        self._require_meaning(rules)
        return rules

    def _register(self, atom: Card) -> tuple[int, Ints]:
        if id(atom) not in self._atoms:
            expr, side = signed_part(atom.args[0])
            column, anchor, scale = self._columns(expr)
            unit, output = atom.units()
            sides = side * np.sign(scale).astype(np.int64)
            self._entries.append(Entries(column, anchor, sides, self._units + unit))
            self._atoms[id(atom)] = (atom, self._units, output)
            self._units += len(output)
        return self._atoms[id(atom)][1:]

    def _columns(self, expr: cp.Expression) -> tuple[Ints, Floats, Floats]:
        """Write each entry of the expression as scale * (z[column] - anchor)."""
        affine = read(expr)
        if affine.atoms():
            raise ModelError(f"cvxcard cannot count {quote(expr)}: it passes through complex data.")
        row, used, value = self._layout.triples(affine)
        column, scale = np.zeros(expr.size, np.int64), np.ones(expr.size)
        lengths = np.bincount(row, minlength=expr.size)
        alone = lengths[row] == 1
        column[row[alone]], scale[row[alone]] = used[alone], value[alone]
        if np.any(lengths != 1):
            matrix = csr((row, used, value), expr.size, self._layout.size)
            self._lift_once(expr, matrix, np.flatnonzero(lengths != 1), column, scale)
        return column, -affine.offset / scale + 0.0, scale

    def _lift_once(
        self, expr: cp.Expression, matrix: Any, rows: Ints, column: Ints, scale: Floats
    ) -> None:
        """Fill in `column` and `scale` for `rows`. Multiples of one row share one column."""
        fresh: list[int] = []
        for row in rows:
            used, values = row_entries(matrix, row)
            lead = values[0] if len(values) else 1.0
            key = used.astype(np.int64).tobytes() + (values / lead).round(13).tobytes()
            if key not in self._lifted:
                self._lifted[key] = (self._builder.size + len(fresh), lead)
                fresh.append(row)
            column[row], scale[row] = self._lifted[key][0], lead / self._lifted[key][1]
        if fresh:
            part = sp.csr_array(matrix[fresh])
            first = self._lift((row_of_entry(part), part.indices, part.data), np.zeros(len(fresh)))[
                0
            ]
            if len(fresh) == expr.size:
                self.names.append((f"({quote(expr)})", first, expr.shape))
            else:
                self.names += [
                    (f"({quote(expr)})[{r}]", first + k, ()) for k, r in enumerate(fresh)
                ]

    def _lift(self, triples: Triples, offset: Floats) -> Ints:
        """New columns, equal to the rows plus the offset."""
        columns = self._builder.add_columns(len(offset))
        own = (np.arange(len(offset)), columns, -np.ones(len(offset)))
        row, column, value = _joined([triples, own])
        self._builder.add_rows((row, column, value), -offset, -offset)
        return columns

    def _require_meaning(self, rules: Rules) -> None:
        """Refuse to reward or require nonzeros that can be as small as one likes."""
        smallest, largest = rules.load_range(rules.present)
        row, weight = row_of_entry(rules.weights), rules.weights.data
        binds = np.where(weight > 0, (rules.least > smallest)[row], (rules.most < largest)[row])
        wanted = rules.prices < 0
        wanted[rules.weights.indices[binds]] = True
        if not wanted.any():
            return
        entries = rules.entries
        touches = (rules.low[:, rules.slot] <= entries.anchor) & (
            entries.anchor <= rules.high[:, rules.slot]
        )
        vanishing = entries.unit[wanted[entries.unit] & (touches & rules.on).any(axis=0)]
        for atom, first, output in self._atoms.values():
            if np.any((first <= vanishing) & (vanishing < first + len(output))):
                role = "rewarded" if rules.prices[vanishing].min() < 0 else "bounded from below"
                raise ModelError(
                    f"{quote(atom)} is {role}, but its entries may be as small as one likes, and "
                    "1e-300 would count. Give nonzeros a minimum size, as in "
                    f"zero_or_at_least({quote(signed_part(atom.args[0])[0])}, 0.01), "
                    "or use card(...) <= K alone."
                )


def misplaced(source: cp.Expression, whole: Any) -> ModelError:
    """The error for a source that stands beside a count, or holds one."""
    if holds_rule(source) and not isinstance(source, RuleAtom):
        return ModelError(
            f"{quote(source)} has a count inside a nonlinear atom or a product, which has no sound "
            "meaning here. Use card only in sums with constant weights: as a limit, "
            "card(x) <= K, or as a price, cost + price * card(x)."
        )
    return ModelError(
        f"{quote(whole)} compares a count or a rule with {quote(source)}, which holds a variable. "
        "A limit must be a number or a Parameter. If a library rescaled the constraints, as "
        "PyPortfolioOpt's max_sharpe does, write the rescaled model yourself and add "
        "card(y) <= K to it unchanged."
    )


def _joined(parts: list[Any]) -> list[Any]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
