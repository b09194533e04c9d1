"""The dual function: exactly, as a bound, and smoothed, for Newton's method.

At any point v and any multipliers y of the right signs, the couplings' tangents make the Lagrangian
separable, and its minimum has a closed form. So the bound holds however v and y were found.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.decomposition import Choices
from cvxcard.exact.dual.lagrangian import Lagrangian, Minima, Tangents
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import SUM_ERROR

# Every column gets this share of its curvature as curvature, so that each minimum is finite. It
# is less than the rounding of the cost's own coefficients.
_FLAT = 1e-16


class Bound(NamedTuple):
    value: float
    reduced_costs: Floats  # disjuncts x columns: what the bound gains if the column takes it
    group_costs: Floats  # by group: what it gains if the group is off


class Smoothing(NamedTuple):
    """Proximal terms on the shares of the disjuncts and groups, and on the columns' values."""

    weight: float  # on each share
    shares: Floats  # disjuncts x columns
    group_shares: Floats
    proximal: Floats  # by column: the weight on its value, within a disjunct that is no point
    centre: Floats


class Evaluation(NamedTuple):
    """The smoothed dual function at (v, y), and the shares of the disjuncts that attain it."""

    value: float
    v: Floats
    y: Floats
    tangents: Tangents
    minima: Minima
    shares: Floats  # disjuncts x columns, given that the column's group is on
    group_shares: Floats
    is_stalled: bool = False  # an ascent has ended here, short of the maximum


def dual_bound(
    problem: Lagrangian, choices: Choices, v: Floats, y: Floats, curvature: Floats
) -> Bound:
    levels, slopes = problem.tangents(v)
    minima = problem.minima(y, y @ slopes, _FLAT * curvature)
    values = np.where(choices.allowed, minima.values, np.inf)
    best = values.min(axis=0)
    on = problem.by_group(best) + problem.group_penalties(y)
    groups = np.minimum(on * choices.least_on, on * choices.most_on)
    sides = problem.sides(y)
    value = y @ (levels - sides) + groups.sum()
    sizes = np.abs(levels) + np.abs(sides) + np.abs(problem.constant)
    used = np.flatnonzero(v)
    sizes += np.abs(problem.linear[:, used]) @ np.abs(v[used])
    value -= SUM_ERROR * (np.abs(y) @ sizes + np.abs(groups).sum() - best[best < 0].sum())

    reduced_costs = values - best + (on - groups)[problem.group]
    off = np.where(choices.least_on == 0, -groups, np.inf)
    reduced_costs[0] = np.minimum(reduced_costs[0], off[problem.group])  # zero with its group
    return Bound(float(value) if abs(value) < np.inf else -np.inf, reduced_costs, off)


def smoothed_dual(
    problem: Lagrangian, choices: Choices, smoothing: Smoothing, v: Floats, y: Floats
) -> Evaluation:
    weight, proximal = smoothing.weight, smoothing.proximal
    tangents = problem.tangents(v)
    minima = problem.minima(y, y @ tangents.slopes - proximal * smoothing.centre, proximal)
    # A disjunct that is a point cannot move, so it pays no proximal term.
    refund = np.where(problem.low == problem.high, (minima.at - smoothing.centre) ** 2, 0.0)
    values = minima.values + proximal * (smoothing.centre**2 - refund) / 2
    shares = _onto_simplex(np.where(choices.allowed, smoothing.shares - values / weight, -np.inf))
    columns = (shares * values + weight / 2 * (shares - smoothing.shares) ** 2).sum(axis=0)
    on = problem.by_group(columns) + problem.group_penalties(y)
    groups = np.clip(smoothing.group_shares - on / weight, choices.least_on, choices.most_on)
    moved = groups - smoothing.group_shares
    value = y @ (tangents.levels - problem.sides(y))
    value += groups @ on + weight / 2 * (moved @ moved)
    return Evaluation(float(value), v, y, tangents, minima, shares, groups)


def _onto_simplex(points: Floats) -> Floats:
    """The projection of each column."""
    if len(points) == 2:  # the commonest case needs no sort
        first = np.minimum(np.maximum((points[0] - points[1] + 1) / 2, 0.0), 1.0)
        return np.array([first, 1 - first])
    points = points - points.max(axis=0)
    sums = np.cumsum(np.sort(points, axis=0)[::-1], axis=0)
    level = ((sums - 1) / np.arange(1, len(points) + 1)[:, None]).max(axis=0)
    return np.maximum(points - level, 0.0)
