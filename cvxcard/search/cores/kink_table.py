"""A structure's kinks by column, with their weights in the cost and in each budget."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.kinks import Kinks, PricedKinks, turns_of
from cvxcard.search.cores.sides import Sides
from cvxcard.utilities.arrays import Floats, Ints

MOST_KINKS = 8  # for each column, on average: every evaluation loops over the rows of the table


class KinkTable(NamedTuple):
    """The kinks by column. `weights[0]` is for the cost, and the others for the budgets."""

    at: Floats  # kinks x columns
    weights: Floats  # (1 + budgets) x kinks x columns

    def priced(self, multipliers: Floats, worth: float = 1.0) -> PricedKinks:
        """The kinks of the Lagrangian, given multipliers that start with the budgets'."""
        factors = np.append(worth, multipliers[: len(self.weights) - 1])
        return PricedKinks(self.at, np.einsum("b,bkj->kj", factors, self.weights))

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
    turn = turns_of(column)
    shape = (turn.max() + 1, size)
    table = KinkTable(np.full(shape, np.inf), np.zeros((len(weights), *shape)))
    table.at[turn, column], table.weights[:, turn, column] = at[fresh], weights
    return table
