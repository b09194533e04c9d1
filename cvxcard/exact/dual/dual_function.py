"""The dual function: exactly, as a bound, and smoothed, for Newton's method.

At any point v and any multipliers y of the right signs, the couplings' tangents make the Lagrangian
separable, and its minimum has a closed form. So the bound holds however v and y were found.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.lagrangian import Lagrangian, Minima, Tangents
from cvxcard.exact.dual.separation import Choices
from cvxcard.utilities.arrays import Floats

_ROUNDING = 4e-15  # of the sizes of the terms that a bound sums
# Every column gets this share of its stiffness as curvature, so that each minimum is finite. It
# is less than the rounding of the cost's own coefficients.
_FLAT = 1e-16


class Bound(NamedTuple):
    value: float
    rises: Floats  # pieces x columns: what the bound gains if the column takes that piece
    group_rises: Floats  # by group: what it gains if the group is off


class Smoothing(NamedTuple):
    """Proximal terms that hold the shares of the pieces and the groups, and the columns' values."""

    weight: float  # on each share
    shares: Floats  # pieces x columns
    group_shares: Floats
    proximal: Floats  # by column: the weight on its value, within a piece that is no point
    centre: Floats


class Reply(NamedTuple):
    """The smoothed dual function at a point, and the mixture of pieces that attains it."""

    value: float
    v: Floats
    y: Floats
    tangents: Tangents
    minima: Minima
    shares: Floats  # pieces x columns, given that the column's group is on
    group_shares: Floats


def dual_bound(
    problem: Lagrangian, choices: Choices, v: Floats, y: Floats, stiffness: Floats
) -> Bound:
    levels, slopes = problem.tangents(v)
    minima = problem.minima(y, y @ slopes, _FLAT * stiffness)
    values = np.where(choices.allowed, minima.values, np.inf)
    best = values.min(axis=0)
    on = problem.by_group(best) + problem.group_charges(y)
    groups = np.minimum(on * choices.least_on, on * choices.most_on)
    sides = problem.sides(y)
    value = y @ (levels - sides) + groups.sum()
    sizes = np.abs(levels) + np.abs(sides) + np.abs(problem.constant)
    used = np.flatnonzero(v)
    sizes += np.abs(problem.linear[:, used]) @ np.abs(v[used])
    value -= _ROUNDING * (np.abs(y) @ sizes + np.abs(groups).sum() - best[best < 0].sum())

    rises = values - best + (on - groups)[problem.group]
    off = np.where(choices.least_on == 0, -groups, np.inf)
    rises[0] = np.minimum(rises[0], off[problem.group])  # a column rests if its group is off
    return Bound(float(value) if abs(value) < np.inf else -np.inf, rises, off)


def smoothed_dual(
    problem: Lagrangian, choices: Choices, smoothing: Smoothing, v: Floats, y: Floats
) -> Reply:
    weight, proximal = smoothing.weight, smoothing.proximal
    tangents = problem.tangents(v)
    minima = problem.minima(y, y @ tangents.slopes - proximal * smoothing.centre, proximal)
    pulled = smoothing.centre**2 - (minima.at - smoothing.centre) ** 2 * (
        problem.low == problem.high
    )
    values = minima.values + proximal * pulled / 2
    shares = _onto_simplex(np.where(choices.allowed, smoothing.shares - values / weight, -np.inf))
    columns = (shares * values + weight / 2 * (shares - smoothing.shares) ** 2).sum(axis=0)
    on = problem.by_group(columns) + problem.group_charges(y)
    groups = np.minimum(
        np.maximum(smoothing.group_shares - on / weight, choices.least_on), choices.most_on
    )
    moved = groups - smoothing.group_shares
    value = y @ (tangents.levels - problem.sides(y))
    value += groups @ on + weight / 2 * (moved @ moved)
    return Reply(float(value), v, y, tangents, minima, shares, groups)


def _onto_simplex(wishes: Floats) -> Floats:
    """The nearest shares that sum to one in each column."""
    if len(wishes) == 2:  # the commonest case needs no sort
        first = np.minimum(np.maximum((wishes[0] - wishes[1] + 1) / 2, 0.0), 1.0)
        return np.array([first, 1 - first])
    wishes = wishes - wishes.max(axis=0)
    sums = np.cumsum(np.sort(wishes, axis=0)[::-1], axis=0)
    level = ((sums - 1) / np.arange(1, len(wishes) + 1)[:, None]).max(axis=0)
    return np.maximum(wishes - level, 0.0)
