"""A working set: the few columns on which the next moves are likely, as a small quadratic model.

The other columns stay in their disjuncts. The tableau searches it as it would any model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.breakpoints import PricedBreakpoints
from cvxcard.model.csr import placed
from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program, Sides
from cvxcard.model.rules import Entries, Rules
from cvxcard.model.scaling import Scaling
from cvxcard.search.groups.block_tableau import BlockTableau
from cvxcard.search.tableau.tableau import Tableau
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY

_FAR = 1e6  # times a typical move: a bound that never binds


class Rows(NamedTuple):
    """least <= matrix @ step <= most."""

    matrix: Floats
    least: Floats
    most: Floats


class Expansion(NamedTuple):
    """A quadratic around `z`, on the working set's counted columns and then any uncounted ones."""

    z: Floats
    gradient: Floats  # without the breakpoints
    hessian: Floats
    breakpoints: PricedBreakpoints
    lower: Floats  # for the uncounted columns
    upper: Floats
    rows: Rows
    scale: float  # the cost of a typical move
    corrections: Floats | float = 0.0  # disjuncts x counted columns: what the quadratic leaves out


@dataclass(frozen=True, eq=False)
class _WorkingRules(Rules):
    charges: Floats  # each disjunct's price, plus what a straight line leaves of its breakpoints

    @cached_property
    def disjunct_prices(self) -> Floats:
        return self.charges


class WorkingSet:
    def __init__(
        self,
        rules: Rules,
        centre: Ints,
        slots: Ints,
        expansion: Expansion,
        check_time: Callable[[], None],
    ) -> None:
        """`slots` are its counted columns, ascending; `centre` is a whole support."""
        self._centre, self._slots, self._check_time = centre, slots, check_time
        self.support = centre[slots]
        self.rules, slope = _straightened(_rules_on(rules, centre, slots), self.support, expansion)
        self.program = _program(self.rules, expansion, slope)

    @cached_property
    def tableau(self) -> Tableau:
        kind = BlockTableau if self.rules.has_groups else Tableau
        return kind(self.program, self.rules, self._check_time)

    def limit_growth(self, entries: int) -> None:
        activity = np.maximum(self.rules.activity(self.support), self.rules.least)
        self.rules = replace(self.rules, most=np.minimum(self.rules.most, activity + entries))

    def whole(self, support: Ints) -> Ints:
        """A support of the working set, as one of the model."""
        whole = self._centre.copy()
        whole[self._slots] = support
        return whole


def _rules_on(rules: Rules, centre: Ints, slots: Ints) -> Rules:
    """The limits leave room for what is on outside the working set."""
    part = rules.restricted(slots)
    outside = rules.entries_on(centre) & ~np.isin(rules.slot, slots, kind="table")
    taken = rules.indicators(outside)
    activity = rules.weights @ taken.astype(float)
    indicators, indicator = np.unique(part.entries.indicator, return_inverse=True)
    weights = sp.csr_array(rules.weights[:, indicators])
    weights.data = weights.data * ~taken[indicators][weights.indices]
    return replace(
        part,
        entries=Entries(part.slot, part.entries.anchor, part.entries.side, indicator),
        columns=np.arange(len(slots)),
        weights=weights,
        least=rules.least - activity,
        most=rules.most - activity,
        prices=rules.prices[indicators] * ~taken[indicators],
    )


def _straightened(rules: Rules, support: Ints, expansion: Expansion) -> tuple[Rules, Floats]:
    """Each column keeps the straight stretch of its breakpoints that it is most likely to use.

    A disjunct outside that stretch shrinks to its best point. The model is thus exact wherever it
    is defined. Returns the new rules, and each column's slope.
    """
    count, every = rules.size, np.arange(rules.size)
    z, breakpoints = expansion.z, expansion.breakpoints
    slope = np.mean(breakpoints.slopes(z), axis=0)  # this serves the uncounted columns
    charges = rules.disjunct_prices + expansion.corrections
    fields = {name: getattr(rules, name) for name in rules.__dataclass_fields__}
    if not breakpoints.rise.any():
        return _WorkingRules(**fields, charges=charges), slope
    z, gradient, breakpoints = z[:count], expansion.gradient[:count], breakpoints.on(every)
    curvature = _curvature(expansion)[:count]
    low, high = (np.where(rules.present, end, z) for end in (rules.low, rules.high))
    points = np.clip(breakpoints.minimiser(gradient - curvature * z, curvature), low, high)
    points[support, every] = np.clip(z, low[support, every], high[support, every])
    values = (points - z) * (gradient + curvature * (points - z) / 2) + breakpoints.value(points)
    values[support, every] = -np.inf
    main = np.argmin(np.where(low < high, values, np.inf), axis=0)
    x = points[main, every]
    below, above = breakpoints.slopes(x)
    rises = np.where(x >= high[main, every], False, gradient + (below + above) / 2 < 0)
    rises |= x <= low[main, every]
    slope[:count] = np.where(rises, above, below)
    passed = np.where(rises, breakpoints.at <= x, breakpoints.at < x)
    start = np.where(passed & (breakpoints.rise > 0), breakpoints.at, -np.inf).max(axis=0)
    end = np.where(passed | (breakpoints.rise == 0), np.inf, breakpoints.at).min(axis=0)

    low, high = np.maximum(low, start), np.minimum(high, end)
    inside = low < high
    points = np.where(inside, x, points)
    low = np.where(rules.present, np.where(inside, low, points), np.inf)
    high = np.where(rules.present, np.where(inside, high, points), -np.inf)
    charges += breakpoints.value(points) - slope[:count] * points
    return _WorkingRules(**{**fields, "low": low, "high": high}, charges=charges), slope


def _curvature(expansion: Expansion) -> Floats:
    diagonal = expansion.hessian.diagonal()
    return np.maximum(diagonal, ACCURACY * diagonal.mean() or expansion.scale)


def _program(rules: Rules, expansion: Expansion, slope: Floats) -> Program:
    z, hessian, (rows, least, most) = expansion.z, expansion.hessian, expansion.rows
    size, sizes = len(z), np.sqrt(expansion.scale / _curvature(expansion))
    largest = np.abs(rows * sizes).max(axis=1, initial=0.0)
    units = Scaling(
        sizes, 1 / np.where(largest > 0, largest, 1.0), np.zeros(0), 1 / expansion.scale
    )
    # With bounds, the tableau carries the uncounted columns, which is quicker than eliminating few.
    near, far = z[rules.size :], _FAR * sizes[rules.size :]
    lower = np.append(rules.low.min(axis=0), np.maximum(expansion.lower, near - far))
    upper = np.append(rules.high.max(axis=0), np.minimum(expansion.upper, near + far))
    sides = Sides(lower, upper, least + rows @ z, most + rows @ z)
    linear, sparse = expansion.gradient + slope - hessian @ z, placed(rows, np.arange(size), size)
    return Program.of(Hessian.of_array(hessian), linear, sparse, sides, units)
