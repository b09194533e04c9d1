"""Least trimmed squares: from the fits of `concentration` to points of the model."""

from __future__ import annotations

import numpy as np

from cvxcard.model.csr import row_entries
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.model.solution import Guess, Solution
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Stop, Unsuited
from cvxcard.search.rows.concentration import Trimming, best_fit, concentrated
from cvxcard.search.rows.shifts import Shifts, shift_slots, shifts_of
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats

_HURRIED_STEPS = 3  # on a sample, for a point after time has run out: a few milliseconds
_STATIONARY = 1e-9  # of the terms of the gradient
# With up to so many rows, one row matters, and the swap search is quick to try the rest.
_FEW_ROWS = 150


def has_outliers(model: Model) -> bool:
    return shift_slots(model) is not None


def search_outliers(run: Run) -> None:
    """The starts know only the cost. If there is more to the model, the swap search follows."""
    if (slots := shift_slots(run.model)) is None:
        raise Unsuited("the counted columns are no shifts")
    shifts = shifts_of(run.model, slots)
    trimming = _trimming(run.model, shifts)
    try:
        fit = best_fit(trimming, run.options.effort, run.rng, run.check_time)
    except (Stop, KeyboardInterrupt):
        run.grant_last_solve()
        sample = trimming.sample(run.rng)
        fits, costs = concentrated(sample, sample.by_leverage(), _HURRIED_STEPS, lambda: None)
        _offer(run, trimming, fits[np.argmin(costs)], hurried=True)
        raise
    run.work += trimming.work
    is_plain = _offer(run, trimming, fit)
    run.record_best()
    if not is_plain or len(slots) <= _FEW_ROWS or len(slots) < run.model.rules.size:
        raise Unsuited("these starts are all that trimming can give")
    if run.bound == -np.inf:  # otherwise the bound is all that free shifts would leave
        relax(run, cheaply=True)


def _trimming(model: Model, shifts: Shifts) -> Trimming:
    program, rules, slots = model.program, model.rules, shifts.slots
    most = len(slots)
    if len(rules.most):
        widest = np.argmax(np.diff(rules.weights.indptr))
        units, weights = row_entries(rules.weights, widest)
        rows = (rules.most[widest] + LIMIT_TOLERANCE) * np.mean(rules.members[units] / weights)
        most = int(np.clip(rows, 0, most))
    zero = rules.rest_values()[slots]
    low, high = (end[rules.columns[slots]] for end in (program.lower, program.upper))
    unit = rules.entries.unit
    prices = np.bincount(rules.slot, rules.prices[unit] / rules.members[unit], rules.size)[slots]
    return Trimming(shifts, most, prices.astype(float), shifts.sizes * (zero - [high, low]))


def _offer(run: Run, trimming: Trimming, fit: Floats, hurried: bool = False) -> bool:
    """Offer the support that suits a fit. Returns whether its point is the fit itself.

    If `hurried`, a feasible fit is taken even if it is not the best on its support.
    """
    model, shifts = run.model, trimming.shifts
    program, rules = model.program, model.rules
    z, columns = np.zeros(program.size), rules.columns[shifts.slots]
    zero = rules.rest_values()[shifts.slots]
    z[shifts.others], z[columns] = fit, zero - (shifts.matrix @ fit + shifts.offset) / shifts.sizes
    support = nearest_support(rules, z, program.hessian.diagonal[rules.columns])
    lower, upper = rules.bounds(support, program.lower, program.upper)
    z, duals = np.clip(z, lower, upper), np.zeros(len(program.row_lower))
    gradient = program.gradient(z)
    terms = np.abs(z[columns] * shifts.sizes) + np.abs(shifts.offset) + np.abs(shifts.matrix @ fit)
    stationary = np.abs(gradient[shifts.others]) <= _STATIONARY * (terms @ np.abs(shifts.matrix))
    is_feasible = program.violation(z) == 0 and rules.allows(support)
    if not (is_feasible and (hurried or stationary.all())):
        run.offer(support, Guess(z, duals, gradient))
        return False
    gradient[shifts.others], value = 0.0, program.cost(z)
    solution = Solution("solved", value, value, z, duals, np.zeros(0), gradient)
    run.keep(Point(support, solution, value + rules.price(support)))
    return True
