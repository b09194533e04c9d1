"""Functions that are piecewise linear in one entry: turnover, spreads, leverage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.structure import Kinks
from cvxcard.search.cores.sides import Sides
from cvxcard.utilities.arrays import Floats, Ints


class Bends(NamedTuple):
    """For column j, the sum over k of `rise[k, j]` * max(z[j] - `at[k, j]`, 0).

    `at` ascends along k, and is infinite where a column has fewer kinks.
    """

    at: Floats
    rise: Floats

    def value(self, x: Floats) -> Floats:
        return sum((rise * np.maximum(x - at, 0.0) for at, rise in self._kinks()), 0 * x)

    def slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """Just below x, and just above."""
        below = sum((rise * (x > at) for at, rise in self._kinks()), 0 * x)
        return below, sum((rise * (x >= at) for at, rise in self._kinks()), 0 * x)

    def minimiser(self, slope: Floats, curvature: Floats) -> Floats:
        """Of this function plus slope * x + curvature * x^2 / 2."""
        x = -slope / curvature
        for at, rise in self._kinks():
            x = np.where(x > at, np.maximum(at, x - rise / curvature), x)
        return x

    def on(self, columns: Ints) -> Bends:
        return Bends(self.at[:, columns], self.rise[:, columns])

    def _kinks(self) -> zip[tuple[Floats, Floats]]:
        return zip(self.at, self.rise, strict=True)


class KinkTable(NamedTuple):
    """The kinks by column. `weights[0]` is for the cost, and the others for the budgets."""

    at: Floats  # kinks x columns
    weights: Floats  # (1 + budgets) x kinks x columns

    def priced(self, multipliers: Floats, worth: float = 1.0) -> Bends:
        """The kinks of the Lagrangian, given multipliers that start with the budgets'."""
        factors = np.append(worth, multipliers[: len(self.weights) - 1])
        return Bends(self.at, np.einsum("b,bkj->kj", factors, self.weights))

    def totals(self, z: Floats) -> Floats:
        """What the kinks add to the cost and to each budget."""
        return np.einsum("bkj,kj->b", self.weights, np.maximum(z - self.at, 0.0))

    def on(self, columns: Ints) -> KinkTable:
        return KinkTable(self.at[:, columns], self.weights[:, :, columns])


def kink_table(kinks: Kinks, sides: Sides) -> KinkTable:
    size, order = sides.matrix.shape[1], np.lexsort((kinks.at, kinks.column))
    column, at = kinks.column[order], kinks.at[order]
    if not len(order):
        return KinkTable(np.zeros((0, size)), np.zeros((1 + sides.budgets, 0, size)))
    fresh = np.flatnonzero(np.append(True, (np.diff(column) != 0) | (np.diff(at) != 0)))
    column, weights = (
        column[fresh],
        np.add.reduceat(sides.weights(kinks.weights)[:, order], fresh, 1),
    )
    turn = np.arange(len(column)) - np.searchsorted(column, column)
    shape = (turn.max() + 1, size)
    table = KinkTable(np.full(shape, np.inf), np.zeros((len(weights), *shape)))
    table.at[turn, column], table.weights[:, turn, column] = at[fresh], weights
    return table
