"""Counts of violated rows, as in a chance constraint.

A counted column that has no cost and only slackens its own rows is taken out. Each of its rows then
has two ranges: a narrow one while its unit, the *scenario*, is off, and a wide one while it is on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_entries
from cvxcard.model.model import Model
from cvxcard.utilities.arrays import Bools, Floats, Ints


class Scenarios(NamedTuple):
    rows: Ints  # of the program
    slots: Ints  # each row's counted column, as a place in the rules
    slopes: Floats  # that column's coefficient in the row
    units: Ints  # each row's scenario
    narrow: Floats  # 2 x rows: the least and most of the row without that column
    wide: Floats
    weights: Floats  # of each scenario in the limit
    most: float


def find_scenarios(model: Model) -> Scenarios | None:
    """None unless there is one limit, on the violations of inequalities, and no other rule."""
    program, rules, columns = model.program, model.rules, model.rules.columns
    if len(rules.most) != 1 or rules.least[0] > -np.inf or rules.prices.any():
        return None
    has_other_rules = len(rules.slot) != rules.size or len(rules.sizes.size) > 0
    if has_other_rules or len(program.row_lower) < rules.size:
        return None
    if program.linear[columns].any() or program.hessian.diagonal[columns].any():
        return None
    own = sp.coo_array(program.columns[columns])
    slots, rows, slopes = own.row.astype(np.int64), own.col.astype(np.int64), own.data
    uses = np.bincount(slots, minlength=rules.size)
    is_in_cones = np.isin(program.cone_rows.indices, columns).any()
    if not uses.all() or np.bincount(rows).max() > 1 or is_in_cones:
        return None
    entry = np.argsort(rules.slot)
    is_off = rules.present & ~rules.on[:, entry]

    def ranges(allowed: Bools) -> Floats:
        low, high = (
            end[columns][slots] for end in rules.hull(allowed, program.lower, program.upper)
        )
        taken = np.sort([slopes * low, slopes * high], axis=0)
        return np.array([program.row_lower[rows] - taken[1], program.row_upper[rows] - taken[0]])

    if not (is_off.any(axis=0).all() and slopes.all()):
        return None
    narrow, wide = ranges(is_off), ranges(rules.present)
    # A column in several rows must slacken them all in the same direction.
    sides = np.select(np.isinf([program.row_upper[rows], program.row_lower[rows]]), [1, -1])
    together = np.abs(np.bincount(slots, sides * np.sign(slopes))) == uses
    units, weight = row_entries(rules.weights, 0)
    if np.any(narrow[0] >= narrow[1]) or not np.all(together | (uses == 1)):
        return None
    if len(units) < len(rules.prices) or weight.min() <= 0:
        return None
    weights = np.bincount(units, weight).astype(float)
    unit = rules.entries.unit[entry][slots]
    return Scenarios(rows, slots, slopes, unit, narrow, wide, weights, float(rules.most[0]))
