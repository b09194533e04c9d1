"""The y of the splitting x = y: a copy of the counted columns, and one for each set."""

from __future__ import annotations

import numpy as np

from cvxcard.algorithms.scale import ruled_columns
from cvxcard.arrays import Floats, Ints
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.sets.sparse import Thresholding
from cvxcard.subproblems.with_sets import projection


class Copies:
    """y stands for z[columns]. Its first part obeys the rules, and each further part one set."""

    def __init__(self, model: Model) -> None:
        self.model, self.columns = model, ruled_columns(model)
        # The same step as `prox`, compiled, if the rules are simple enough.
        self.thresholding = None if model.sets else _thresholding(model)

    def prox(self, v: Floats, step: float, y: Floats) -> None:
        """Write to `y` the point with the least |y - v|^2 / 2 + step * (the prices paid)."""
        rules, first = self.model.rules, self.model.rules.size
        if first:
            support, every = self.support(v, 1 / step), np.arange(first)
            y[:first] = np.clip(v[:first], rules.low[support, every], rules.high[support, every])
        for columns, the_set in self.model.sets:
            span = slice(first, first := first + columns.size)
            y[span] = projection(the_set, v[span].reshape(columns.shape)).ravel()

    def support(self, y: Floats, weight: float | None = None) -> Ints:
        rules = self.model.rules
        z = np.zeros(self.model.program.size)
        z[rules.columns] = y[: rules.size]
        return nearest_support(rules, z, weight) if rules.size else rules.rest()

    def placed(self, x: Floats, y: Floats) -> Floats:
        """A z of the model with the values of y, and those of x elsewhere."""
        z = np.zeros(self.model.program.size)
        z[: len(x)] = x
        z[self.columns] = y
        return z


def _thresholding(model: Model) -> Thresholding | None:
    """The rules in array form, if they are prices and one plain limit on single entries."""
    rules, program = model.rules, model.program
    entries, weights = rules.entries, rules.weights
    if (
        rules.sizes.size.any()
        or rules.has_groups
        or entries.side.any()
        or not np.array_equal(np.sort(rules.slot), np.arange(rules.size))
        or weights.shape[0] > 1
        or np.any(weights.data != 1)
    ):
        return None
    entry = np.argsort(rules.slot)
    unit = entries.unit[entry]
    return Thresholding(
        program.lower[rules.columns],
        program.upper[rules.columns],
        entries.anchor[entry],
        rules.prices[unit],
        np.isin(unit, weights.indices),
        int(np.clip(rules.most.min(initial=np.inf), 0, rules.size)),
        np.empty((2, rules.size)),
    )
