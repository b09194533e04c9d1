"""The commonest infeasibility, proven without a solve: too few entries to fill a row."""

from __future__ import annotations

import numpy as np

from cvxcard.model.csr import row_entries
from cvxcard.model.model import Model
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.utilities.tolerances import FEASIBILITY

_MOST_ROWS = 4  # that are tried; the budget is nearly always among the first


def too_few_entries(model: Model) -> bool:
    """Whether a row stays short when the widest limit's best columns all do their utmost.

    Ten holdings of at most 5% each cannot sum to one, for example.
    """
    program, rules = model.program, model.rules
    if not len(rules.most) or rules.has_groups:
        return False
    limit = int(np.argmax(np.where(rules.most < np.inf, np.diff(rules.weights.indptr), 0)))
    indicators, weights = row_entries(rules.weights, limit)
    lightest = weights.min(initial=np.inf)
    if not 0 < lightest < np.inf or not 0 <= rules.most[limit] < lightest * rules.size:
        return False
    allowed = int((rules.most[limit] + LIMIT_TOLERANCE) / lightest)
    in_limit = np.zeros(len(rules.prices), bool)
    in_limit[indicators] = True
    disjunct, entry = np.nonzero(rules.on & in_limit[rules.entries.indicator])
    free = rules.present.copy()
    free[disjunct, rules.slot[entry]] = False
    wide = np.array(rules.relaxed_bounds(program))
    # A column that always counts is given its whole range for nothing.
    narrow = np.array(rules.hull(free | (rules.present & ~free.any(axis=0)), *wide))

    activity = program.rows @ np.clip(0.0, *narrow)
    short = np.maximum(program.row_lower - activity, activity - program.row_upper) > 0
    for row in np.flatnonzero(short)[:_MOST_ROWS]:
        column, weight = row_entries(program.rows, row)
        sign = 1.0 if activity[row] < program.row_lower[row] else -1.0
        weight, column = sign * weight[weight != 0], column[weight != 0]
        end = (weight > 0).astype(np.int64)
        base = weight * narrow[end, column]
        if np.isfinite(base).all():
            gains = np.sort(weight * wide[end, column] - base)[::-1][:allowed]
            needed = program.row_lower[row] if sign > 0 else -program.row_upper[row]
            missing = needed - base.sum() - gains.sum()
            if missing > FEASIBILITY * (1 / program.scaling.rows[row] + abs(needed)):
                return True
    return False
