"""The semismooth Newton method on the smoothed dual function.

At the maximum the convex combination x that attains the function equals the point v of the
tangents, and each constraint with a multiplier holds with equality. A step linearises those
equations. Columns that stay at zero drop out of them, so its cost follows the support.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from cvxcard.exact.dual.decomposition import Choices
from cvxcard.exact.dual.dual_function import Evaluation, Smoothing, smoothed_dual
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.exact.quadratic.diagonal import HALVINGS, TO_BOUNDARY
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY, RIDGE, SUM_ERROR

_ARMIJO = 1e-3  # the share of the predicted rise that a step must reach


class Scales(NamedTuple):
    """The units of one model's dual problem."""

    cost: float  # roughly what one nonzero gains
    coupled_cost: float  # the part of that which the couplings' curvature accounts for
    curvature: Floats  # by column: the Lagrangian's curvature, or a stand-in if it has none
    multipliers: Floats  # by function: a change that moves one nonzero in or out
    least: Floats | float = 0.0  # by function: what a quadratic constraint with room keeps of those


class _Sensitivity(NamedTuple):
    """Minus the Hessian of the separable minimum: W in the slopes, and B across to multipliers."""

    own: Floats  # by column
    cross: Floats  # columns x functions
    between: Floats  # functions x functions
    groups: Floats  # groups that are partly on x columns: the rest is groups' groups


def ascend(
    problem: Lagrangian,
    choices: Choices,
    smoothing: Smoothing,
    scales: Scales,
    start: tuple[Floats, Floats],
    is_enough: Callable[[float, float], bool],
) -> Evaluation:
    """Step from (v, y) until `is_enough`, which sees the value and the predicted rise."""
    point = smoothed_dual(problem, choices, smoothing, *start)
    while True:
        dv, dy, predicted = _newton_step(problem, smoothing, scales, point)
        # Where every loss is on a straight part the function is level, and must be crossed.
        distance, needed = float(scales.curvature @ dv**2), _ARMIJO
        if abs(predicted) < ACCURACY * distance:
            predicted, needed = distance, -ACCURACY
        if not predicted > SUM_ERROR * abs(point.value):
            return point._replace(is_stalled=math.isnan(predicted))
        length = 1.0
        for _ in range(HALVINGS):
            v, y = point.v + length * dv, point.y + length * dy
            trial = smoothed_dual(problem, choices, smoothing, v, y)
            ratio = (trial.value - point.value) / (length * predicted)
            if needed <= ratio < np.inf:
                break
            length *= min(max(0.1, 0.5 / (1 - ratio)), 0.5)  # to the top of the parabola
        else:
            return point._replace(is_stalled=True)
        point = trial
        if is_enough(point.value, predicted):
            return point


def combination(problem: Lagrangian, point: Evaluation) -> Floats:
    return (point.shares * point.minima.at).sum(axis=0) * point.group_shares[problem.group]


def interior_share(problem: Lagrangian, point: Evaluation) -> Floats:
    """By column: the share of the disjuncts in which it lies at no end and at no breakpoint."""
    x = point.minima.unconstrained
    inside = (problem.low < x) & (x < problem.high) & ~(x == problem.breakpoints).any(axis=0)
    return (point.shares * inside).sum(axis=0) * point.group_shares[problem.group]


def _newton_step(
    problem: Lagrangian, smoothing: Smoothing, scales: Scales, point: Evaluation
) -> tuple[Floats, Floats, float]:
    """The steps in v and in y, and the function's slope along them."""
    v, y, (levels, slopes) = point.v, point.y, point.tangents
    x, on = combination(problem, point), point.group_shares
    activities = (point.minima.activities * point.shares).sum(axis=1)
    activity = levels + slopes @ x
    activity[: len(activities)] += activities @ on[problem.group] + problem.group_counts @ on
    violated = np.select([activity > problem.most, activity < problem.least], [1.0, -1.0])
    sign = np.where(y != 0, np.sign(y), violated)
    sign[0] = 0.0
    moving = np.flatnonzero(sign)
    excess = (activity - problem.sides(sign))[moving]

    sensitivity = _sensitivity(problem, smoothing, point, activities)
    a = np.flatnonzero((sensitivity.own > 0) | (x != v) | sensitivity.groups.any(axis=0))
    own = sensitivity.own[a, None]
    groups = sensitivity.groups[:, a]
    cross = sensitivity.cross[a][:, moving]
    rows, miss = slopes[moving][:, a], (x - v)[a]

    def times_w(right_side: Floats) -> Floats:
        product = own * right_side
        return product + groups.T @ (groups @ right_side) if len(groups) else product

    # dv = alone - per_multiplier @ dy, from (I + W H) dv = x - v - (W J' + B) dy.
    sides = np.column_stack([miss, times_w(rows.T) + cross])
    if problem.rank < len(a):  # H = F'F, and Woodbury's identity leaves a system of F's height
        factor = problem.coupled_factor(y, a)
        reaction = times_w(factor.T)
        small = _solve_plus_identity(factor @ reaction, factor @ sides, np.ones(len(factor)))
        solved = sides - reaction @ small
        curved = factor.T @ (factor @ np.column_stack([miss, cross]))
    else:
        hessian = problem.coupled_hessian(v, y, a)
        solved = _solve_plus_identity(times_w(hessian), sides, np.sqrt(scales.curvature[a]))
        curved = hessian @ np.column_stack([miss, cross])
    alone, per_multiplier = solved[:, 0], solved[:, 1:]
    effect = rows - curved[:, 1:].T
    system = effect @ per_multiplier + cross.T @ rows.T + sensitivity.between[moving][:, moving]
    right_side = excess - rows @ miss + effect @ alone
    radius = np.maximum(np.abs(y), scales.multipliers)[moving]
    system += np.diag(RIDGE * (np.abs(system.diagonal()) + scales.cost / radius**2))
    # A quadratic constraint's multiplier scales the diagonal, so it must stay positive.
    room = np.abs(y) * np.where(np.arange(len(y)) < len(problem.curvature), TO_BOUNDARY, 1.0)
    room = np.minimum(room, np.maximum(np.abs(y) - scales.least, 0.0))
    room, way = np.where(problem.least < problem.most, room, np.inf)[moving], sign[moving]
    system, right_side = (system + system.T) / 2 * way * way[:, None], right_side * way
    step = _best_step(system, right_side, -room)
    if not np.all(np.abs(step) <= radius):  # nearly singular: Levenberg-Marquardt damping
        reach = np.where(right_side < 0, np.minimum(room, radius), radius)
        system += np.diag(np.linalg.norm(right_side * reach) / radius**2)
        step = _best_step(system, right_side, -room)
    step *= way

    dv, dy = np.zeros(len(v)), np.zeros(len(y))
    dv[a], dy[moving] = alone - per_multiplier @ step, step
    return dv, dy, float(dv[a] @ curved[:, 0] + excess @ step)


def _sensitivity(
    problem: Lagrangian, smoothing: Smoothing, point: Evaluation, activities: Floats
) -> _Sensitivity:
    """A column reacts by moving within its disjuncts, and by shifting its shares between them."""
    minima, on = point.minima, point.group_shares
    within = interior_share(problem, point) / (problem.diagonal(point.y) + smoothing.proximal)
    slopes = problem.activity_slopes(minima.unconstrained)
    own, cross = within.copy(), (slopes * within).T
    between = slopes @ cross

    used, count = point.shares > 0, len(activities)
    mixed: Ints = np.flatnonzero(used.sum(axis=0) > 1)
    used = used[:, mixed]
    deviations = np.concatenate([minima.at[None, :, mixed], minima.activities[:, :, mixed]])
    deviations -= (deviations * used).sum(axis=1, keepdims=True) / used.sum(axis=0)
    deviations *= used * np.sqrt(on[problem.group[mixed]] / smoothing.weight)
    products = (deviations * deviations[0]).sum(axis=1)
    own[mixed] += products[0]
    cross[mixed, :count] += products[1:].T
    flat = deviations[1:].reshape(count, -1)
    between[:count, :count] += flat @ flat.T

    partly = np.flatnonzero((on > 0) & (on < 1))
    if not len(partly):
        return _Sensitivity(own, cross, between, np.zeros((0, len(own))))
    members = (problem.group == partly[:, None]) / np.sqrt(smoothing.weight)
    groups = members * (point.shares * minima.at).sum(axis=0)
    totals = members @ activities.T + problem.group_counts[:, partly].T / np.sqrt(smoothing.weight)
    cross[:, :count] += groups.T @ totals
    between[:count, :count] += totals.T @ totals
    return _Sensitivity(own, cross, between, groups)


def _solve_plus_identity(matrix: Floats, sides: Floats, units: Floats) -> Floats:
    """Overwrites the matrix. In these units the choice of pivots is the same for any scaling."""
    if not len(matrix):
        return sides
    matrix *= units[:, None]
    matrix /= units
    matrix.flat[:: len(matrix) + 1] += 1.0
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=1)
    return lapack.dgetrs(factors, pivots, sides * units[:, None], trans=1)[0] / units[:, None]


def _best_step(hessian: Floats, gradient: Floats, floor: Floats) -> Floats:
    """Maximise gradient @ step - step' hessian step / 2 over step >= floor. NaN if that fails."""
    order, free = np.argsort(floor > -np.inf, kind="stable"), int(np.sum(floor == -np.inf))
    sizes, step = np.abs(hessian.diagonal()[order]) ** -0.5, np.full(len(order), np.nan)
    upper, failed = lapack.dpotrf(hessian[order[:, None], order] * sizes * sizes[:, None])
    if failed or not len(order) or not np.isfinite(upper).all() or not np.isfinite(gradient).all():
        return step
    target = lapack.dtrtrs(upper, gradient[order] * sizes, trans=1)[0]
    if free < len(order):  # what is left after the free ones is a nonnegative least squares
        corner, least = upper[free:, free:], (floor[order] / sizes)[free:]
        try:
            above = nnls(corner, target[free:] - corner @ least, maxiter=30 * len(least))[0]
        except RuntimeError:
            return step
        target[free:] = corner @ (least + above)
    step[order] = lapack.dtrtrs(upper, target)[0] * sizes
    return np.maximum(step, floor)
