"""The spectral projected gradient method on f(x) + tau * h(x, y): section 3 of the PSPG paper."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.algorithms.operators import Cost, Loop, Region, assign, combine, dot, evaluate, project
from cvxcard.running.run import Run
from cvxcard.sets.polyhedron import Polyhedron
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import kernel

_SUFFICIENT_DECREASE = 1e-4  # gamma
_STEP_RANGE = 1e4  # the spectral step stays within this factor of its natural size


class Hadamard(NamedTuple):
    """h = the sum over the entries of magnitude ** x_power * y[unit] ** y_power.

    y runs from 0 to `scale`, not to 1, and h has the units of x ** 2. A price is paid as y falls.
    """

    column: Ints
    anchor: Floats
    sign: Floats  # the side of the anchor that counts; 0 for both
    unit: Ints  # its place in (x, y)
    x_squared: bool
    y_squared: bool
    scale: float
    prices: Floats


class State(NamedTuple):
    point: Floats  # (x, y)
    size: int  # of x
    work: Floats  # 4 x len(point); the first row holds the gradient at the point
    recent: Floats  # the last M values of the objective, newest first
    scalars: Floats  # the spectral step, and its natural size


@kernel
def add_penalty(h: Hadamard, tau: float, point: Floats, gradient: Floats) -> float:
    """tau * h plus the prices. Adds its gradient in x, and writes its gradient in y."""
    first, total, paid = len(point) - len(h.prices), 0.0, 0.0
    for u in range(len(h.prices)):
        paid += h.prices[u] * (1 - point[first + u] / h.scale)
        gradient[first + u] = -h.prices[u] / h.scale
    for e in range(len(h.column)):
        offset, y = point[h.column[e]] - h.anchor[e], point[h.unit[e]] / h.scale
        x_part, x_slope = h.scale * h.sign[e] * offset, h.scale * h.sign[e]
        if h.x_squared:
            offset = 0.0 if offset * h.sign[e] < 0 else offset
            x_part, x_slope = offset * offset, 2 * offset
        y_part, y_slope = (y * y, 2 * y) if h.y_squared else (y, 1.0)
        total += x_part * y_part
        gradient[h.column[e]] += tau * x_slope * y_part
        gradient[h.unit[e]] += tau * x_part * y_slope / h.scale
    return tau * total + paid


@kernel
def iterate(
    cost: Cost,
    x_set: Region,
    y_set: Region,
    h: Hadamard,
    state: State,
    tau: float,
    tolerance: float,
    most: int,
) -> int:
    """Step S2, for `Loop`. `state` holds the gradient and the value at its point for this tau."""
    point, n, recent, scalars = state.point, state.size, state.recent, state.scalars
    gradient, new_gradient = state.work[0], state.work[1]
    trial, direction = state.work[2], state.work[3]
    for _ in range(most):
        combine(trial, 1.0, point, -scalars[0], gradient)
        if not (
            project(x_set, trial[:n], direction[:n]) and project(y_set, trial[n:], direction[n:])
        ):
            return -1
        combine(direction, 1.0, direction, -1.0, point)
        slope, length, highest = dot(gradient, direction), 1.0, recent[0]
        for k in range(len(recent)):
            highest = max(highest, recent[k])
        while True:  # the nonmonotone line search
            if not slope < 0 or length < 1e-12:
                return -1
            combine(trial, 1.0, point, length, direction)
            value = evaluate(cost, trial[:n], new_gradient[:n])
            value += add_penalty(h, tau, trial, new_gradient)
            if value <= highest + _SUFFICIENT_DECREASE * length * slope:
                break
            # The lowest point of the parabola through what is known.
            lowest = -0.5 * length**2 * slope / (value - recent[0] - length * slope)
            length = lowest if 0.1 * length <= lowest <= 0.9 * length else 0.5 * length

        curvature = dot(direction, new_gradient) - slope
        step = length * dot(direction, direction) / curvature if curvature > 0 else np.inf
        scalars[0] = min(max(step, scalars[1] / _STEP_RANGE**2), scalars[1] * _STEP_RANGE)
        assign(point, trial)
        assign(gradient, new_gradient)
        for k in range(len(recent) - 1, 0, -1):
            recent[k] = recent[k - 1]
        recent[0] = value

        combine(trial, 1.0, point, -scalars[1], gradient)  # the projected gradient's norm
        project(x_set, trial[:n], direction[:n])
        project(y_set, trial[n:], direction[n:])
        combine(direction, 1.0, direction, -1.0, point)
        if dot(direction, direction) <= tolerance**2:
            return -1
    return most


def minimise(
    run: Run, cost: Cost, region: Region, x: Floats, step: float, tolerance: float
) -> None:
    """Move `x` toward the least cost in the region: plain SPG, with no y and no penalty."""
    none, whole = np.zeros(0), np.zeros(0, np.int64)
    h = Hadamard(whole, none, none, whole, False, False, 1.0, none)
    no_y = Polyhedron.of(none, none, np.zeros((0, 0)), none, none)
    state = State(x, len(x), np.empty((4, len(x))), np.empty(10), np.full(2, step))
    state.recent[:] = cost.evaluate(x, state.work[0])
    Loop(run, iterate, cost, region, no_y)(500, h, state, 0.0, tolerance)
