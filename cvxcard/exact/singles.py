"""K = 1 with a quadratic cost and linear rows: every support is a problem in one variable."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.progress import Progress, bound_on_support
from cvxcard.model.implied import row_of_entry
from cvxcard.model.model import Model
from cvxcard.run import Run

_SLACK = 1e-9  # in scaled units: rows are widened by this, so that rounding rules nothing out


def settle_singles(run: Run) -> bool:
    """Bound all supports at once and solve those that could win. False if the model is another."""
    model = run.model
    if not _applies(model):
        return False
    program, rules = model.program, model.rules
    rest = rules.low[0]
    least, most = _steps_allowed(model)
    low, high = np.maximum(rules.low[1:] - rest, least), np.minimum(rules.high[1:] - rest, most)
    slope, curvature = program.gradient(rest), program.hessian.diagonal
    with np.errstate(divide="ignore", invalid="ignore"):
        step = np.clip(np.where(slope == 0, 0.0, -slope / curvature), low, high)
        change = np.where(np.isinf(step), -np.inf, step * (slope + curvature * step / 2))
    price = rules.price(rules.rest()) + rules.piece_prices[1:] - rules.piece_prices[0]
    bounds = np.where(low <= high, program.cost(rest) + change + price, np.inf)

    lowest = bound_on_support(run, rules.rest())
    for place in np.argsort(bounds, axis=None):
        layer, slot = divmod(int(place), rules.size)
        if bounds[layer, slot] >= run.cutoff or run.unbounded:
            lowest = min(lowest, bounds[layer, slot])
            break
        run.check_time(grace=True)
        support = rules.rest()
        support[slot] = layer + 1
        lowest = min(lowest, max(bounds[layer, slot], bound_on_support(run, support)))
    Progress(run).report(lowest)
    return True


def _applies(model: Model) -> bool:
    """Whether every column rests at a point, and one limit lets only one of them leave it."""
    rules = model.rules
    if len(rules.most) != 1 or not rules.weights.nnz == rules.size == model.program.size:
        return False
    return bool(
        0 < rules.weights.data.min() * 2 > rules.most[0] + 1e-6
        and not model.program.cones
        and not model.integer.any()
        and len(rules.slot) == len(np.unique(rules.slot)) == rules.size
        and np.array_equal(rules.low[0], rules.high[0])
        and np.all(rules.on[1:] | ~rules.present[1:, rules.slot])
    )


def _steps_allowed(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """How far each column may move alone from the rest point, as the rows see it."""
    program = model.program
    activity, slack = program.rows @ model.rules.low[0], _SLACK / program.scaling.rows
    below, above = program.row_lower - activity - slack, program.row_upper - activity + slack
    kept = program.rows.data != 0
    row, column = row_of_entry(program.rows)[kept], program.rows.indices[kept]
    ends = np.array([below[row], above[row]]) / program.rows.data[kept]
    least, most = np.full(program.size, -np.inf), np.full(program.size, np.inf)
    np.maximum.at(least, column, ends.min(axis=0))
    np.minimum.at(most, column, ends.max(axis=0))
    broken = (below > 0) | (above < 0)
    mends_all = np.bincount(column, broken[row], program.size) == broken.sum()
    return np.where(mends_all, least, np.inf), np.where(mends_all, most, -np.inf)
