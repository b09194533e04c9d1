"""Newton's method on the smoothed dual function.

At the maximum the mixture x that attains the function equals the point v of the tangents, and each
constraint with a multiplier holds with equality. A step linearises those equations. Columns that
stay at rest drop out of them, so its cost follows the support and not the model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxcard.exact.dual.dual_function import Reply, Smoothing, smoothed_dual
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.exact.dual.separation import Choices
from cvxcard.utilities.arrays import Bools, Floats, Ints

_SUFFICIENT = 1e-3  # Armijo's share of the rise that the slope promises
_SHORTENINGS = 12  # of a step, each to between a tenth and a half
_ROUNDING = 1e-15  # of the value: no line search can see a smaller rise
_CAP_FALL = 0.7  # a cap's multiplier scales the diagonal, so a step takes at most this share off
_REACH = 2.0  # a damped step is at most this many radii long
_LEVEL = 1e-9  # of what the stiffness would charge for a step: a smaller promise is none
_REGULAR = 1e-10  # keeps the multipliers' system definite where constraints repeat


class Scales(NamedTuple):
    """The units of one model's dual problem."""

    cost: float  # roughly what one nonzero is worth
    coupled_cost: float  # the part of that which the couplings' curvature accounts for
    stiffness: Floats  # by column: the Lagrangian's curvature, or a stand-in if it has none
    multipliers: Floats  # by function: a change that moves one nonzero in or out


class _Response(NamedTuple):
    """Minus the Hessian of the separable minimum, in the columns' slopes and the multipliers."""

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
) -> Reply:
    """Step from (v, y) until `is_enough`, which sees the value and what the last step promised."""
    reply = smoothed_dual(problem, choices, smoothing, *start)
    while True:
        dv, dy, promise = _newton_step(problem, smoothing, scales, reply)
        # Where every loss is on a straight part the function is level, and must be crossed.
        distance, needed = float(scales.stiffness @ dv**2), _SUFFICIENT
        if abs(promise) < _LEVEL * distance:
            promise, needed = distance, -_LEVEL
        if not promise > _ROUNDING * abs(reply.value):
            return reply
        length = 1.0
        for _ in range(_SHORTENINGS):
            v, y = reply.v + length * dv, reply.y + length * dy
            trial = smoothed_dual(problem, choices, smoothing, v, y)
            rise = (trial.value - reply.value) / (length * promise)
            if needed <= rise < np.inf:
                break
            length *= min(max(0.1, 0.5 / (1 - rise)), 0.5)  # to the top of the parabola
        else:
            return reply
        reply = trial
        if is_enough(reply.value, promise):
            return reply


def mixture(problem: Lagrangian, reply: Reply) -> Floats:
    return (reply.shares * reply.minima.at).sum(axis=0) * reply.group_shares[problem.group]


def moving_freely(problem: Lagrangian, reply: Reply) -> Floats:
    """By column: the share of the pieces in which it lies at no end and at no kink."""
    wish = reply.minima.wish
    inside = (problem.low < wish) & (wish < problem.high) & ~(wish == problem.kinks).any(axis=0)
    return (reply.shares * inside).sum(axis=0) * reply.group_shares[problem.group]


def _newton_step(
    problem: Lagrangian, smoothing: Smoothing, scales: Scales, reply: Reply
) -> tuple[Floats, Floats, float]:
    """The steps in v and in y, and the function's slope along them."""
    v, y, (levels, slopes) = reply.v, reply.y, reply.tangents
    x, on = mixture(problem, reply), reply.group_shares
    loads = (reply.minima.loads * reply.shares).sum(axis=1)
    activity = levels + slopes @ x
    activity[: len(loads)] += loads @ on[problem.group] + problem.group_counts @ on
    sign = np.where(
        y != 0, np.sign(y), 1.0 * (activity > problem.most) - (activity < problem.least)
    )
    sign[0] = 0.0
    moving = np.flatnonzero(sign)
    excess = (activity - problem.sides(sign))[moving]

    response = _response(problem, smoothing, reply, loads)
    a = np.flatnonzero((response.own > 0) | (x != v) | response.groups.any(axis=0))
    own, groups, cross = response.own[a, None], response.groups[:, a], response.cross[a][:, moving]
    hessian, rows, miss = problem.coupled_hessian(v, y, a), slopes[moving][:, a], (x - v)[a]

    def respond(pull: Floats) -> Floats:
        return own * pull + groups.T @ (groups @ pull) if len(groups) else own * pull

    # dv = alone - per_multiplier @ dy, from (I + W H) dv = x - v - (W J' + B) dy.
    sides = np.column_stack([miss, respond(rows.T) + cross])
    solved = _solve_plus_identity(respond(hessian), sides, np.sqrt(scales.stiffness[a]))
    alone, per_multiplier = solved[:, 0], solved[:, 1:]
    effect = rows - cross.T @ hessian
    system = effect @ per_multiplier + cross.T @ rows.T + response.between[moving][:, moving]
    pull = excess - rows @ miss + effect @ alone
    radius = np.maximum(np.abs(y), scales.multipliers)[moving]
    system += np.diag(_REGULAR * (np.abs(system.diagonal()) + scales.cost / radius**2))
    signed = (problem.least < problem.most)[moving]
    room = y * np.where(np.arange(len(y)) < len(problem.curvature), _CAP_FALL, 1.0)
    step = _keeping_signs(system, pull, room[moving], sign[moving], signed)
    if not np.all(np.abs(step) <= radius):  # too little responds: Levenberg and Marquardt's cure
        system += np.diag(np.linalg.norm(pull * radius) / (_REACH * radius**2))
        step = _keeping_signs(system, pull, room[moving], sign[moving], signed)

    dv, dy = np.zeros(len(v)), np.zeros(len(y))
    dv[a], dy[moving] = alone - per_multiplier @ step, step
    return dv, dy, float(dv[a] @ (hessian @ miss) + excess @ step)


def _response(problem: Lagrangian, smoothing: Smoothing, reply: Reply, loads: Floats) -> _Response:
    """A column responds by moving within its pieces, and by shifting its shares between them."""
    minima, on = reply.minima, reply.group_shares
    within = moving_freely(problem, reply) / (problem.diagonal(reply.y) + smoothing.proximal)
    slopes = problem.load_slopes(minima.wish)
    own, cross = within.copy(), (slopes * within).T
    between = slopes @ cross

    used, count = reply.shares > 0, len(loads)
    mixed: Ints = np.flatnonzero(used.sum(axis=0) > 1)
    used = used[:, mixed]
    ways = np.concatenate([minima.at[None, :, mixed], minima.loads[:, :, mixed]])
    ways -= (ways * used).sum(axis=1, keepdims=True) / used.sum(axis=0)
    ways *= used * np.sqrt(on[problem.group[mixed]] / smoothing.weight)
    products = (ways * ways[0]).sum(axis=1)
    own[mixed] += products[0]
    cross[mixed, :count] += products[1:].T
    flat = ways[1:].reshape(count, -1)
    between[:count, :count] += flat @ flat.T

    partly = np.flatnonzero((on > 0) & (on < 1))
    if not len(partly):
        return _Response(own, cross, between, np.zeros((0, len(own))))
    members = (problem.group == partly[:, None]) / np.sqrt(smoothing.weight)
    groups = members * (reply.shares * minima.at).sum(axis=0)
    totals = members @ loads.T + problem.group_counts[:, partly].T / np.sqrt(smoothing.weight)
    cross[:, :count] += groups.T @ totals
    between[:count, :count] += totals.T @ totals
    return _Response(own, cross, between, groups)


def _solve_plus_identity(matrix: Floats, sides: Floats, units: Floats) -> Floats:
    """Overwrites the matrix. In these units the choice of pivots is the same for any scaling."""
    if not len(matrix):
        return sides
    matrix *= units[:, None]
    matrix /= units
    matrix.flat[:: len(matrix) + 1] += 1.0
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=1)
    return lapack.dgetrs(factors, pivots, sides * units[:, None], trans=1)[0] / units[:, None]


def _keeping_signs(system: Floats, pull: Floats, y: Floats, sign: Floats, signed: Bools) -> Floats:
    """Move toward the solution of the system, and hold each multiplier that reaches zero."""
    step, free = np.zeros(len(y)), np.arange(len(y))
    units = 1 / np.sqrt(system.diagonal())
    while len(free):
        block = system[free][:, free] * units[free] * units[free, None]
        way = units[free] * lapack.dgesv(block, (units * (pull - system @ step))[free])[2]
        falling = signed[free] & (way * sign[free] < 0)
        room = np.where(falling, (y + step)[free] / -np.where(falling, way, 1.0), np.inf)
        first = np.argmin(room)
        step[free] += min(room[first], 1.0) * way
        if not room[first] < 1:
            break
        step[free[first]] = -y[free[first]]
        free = np.delete(free, first)
    return np.where(signed & ((y + step) * sign < 0), -y, step)
