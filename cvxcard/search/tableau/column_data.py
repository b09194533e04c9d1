"""The disjuncts to which a move may take each column, laid out for the ranking."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.search.tableau.counters import Counters, kinds_of
from cvxcard.utilities.arrays import Floats, Ints

# The planes of `ColumnData.planes`, in scaled units.
FLOOR, CEILING = 0, 1  # the disjunct's ends
DOWN, UP = 2, 3  # its ends less the column's value at zero (its disjunct 0)
PRICE = 4  # above that of disjunct 0
KIND = 5  # see `kinds_of`
ENTERING_PRICE = 6  # scratch: PRICE, or NEVER where the column may not enter now

NEVER = 1e300  # the price of a disjunct that is absent


class ColumnData(NamedTuple):
    planes: Floats  # planes x disjuncts x columns
    tabu_until: Ints  # for each column, the step at which its tabu tenure ends


def column_data_of(program: Program, rules: Rules, counters: Counters, start: Floats) -> ColumnData:
    """For columns whose disjunct 0 is at `start`."""
    sizes, cost_weight = program.scaling.columns[rules.columns], program.scaling.cost
    low, high = (np.where(rules.present, end / sizes, start) for end in (rules.low, rules.high))
    prices = np.where(
        rules.present, cost_weight * (rules.disjunct_prices - rules.disjunct_prices[0]), NEVER
    )
    planes = [low, high, low - start, high - start, prices, kinds_of(rules, counters), prices]
    return ColumnData(np.array(planes), np.zeros(rules.size, np.int64))
