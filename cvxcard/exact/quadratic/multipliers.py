"""Newton steps on the limits' multipliers, in which the node's bound is concave."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.quadratic.bound import Node
from cvxcard.exact.quadratic.envelope import Graphs
from cvxcard.exact.quadratic.factor import SIZE, Factor, solve_factored
from cvxcard.exact.quadratic.form import Form
from cvxcard.exact.quadratic.homotopy import Path
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.utilities.compiled import inner

_FLAT = 1e-300  # stands in for no curvature, so that the radius decides the step


@inner
def set_shares(graphs: Graphs, path: Path, node: Node) -> None:
    """A column on a bridge is a mixture of two cells. Its share is the weight of the right one."""
    for i in range(len(node.share)):
        e, node.share[i] = path.edge[i], 0.0
        if graphs.left[i, e] != graphs.right[i, e]:
            a, b = graphs.value[i, e], graphs.value[i, e + 1]
            node.share[i] = (path.point[i] - a) / (b - a)


@inner
def step_multipliers(
    form: Form, graphs: Graphs, factor: Factor, path: Path, node: Node, shortfall: float
) -> float:
    """Take one step for each limit in turn. Returns the rise in the bound that they promise.

    `shortfall` is how far the bound must rise to close the node.
    """
    limits, cells, free = form.limits, form.cells, factor.tally[SIZE]
    # The path's own arrays are idle between solves.
    pull, slip, response = path.speed, path.residual, path.direction
    promise = 0.0
    for r in range(len(limits.most)):
        for i in range(len(pull)):
            pull[i] = slip[i] = 0.0
        load = curvature = 0.0
        for k in range(limits.start[r], limits.start[r + 1]):
            i = limits.column[k]
            e = path.edge[i]
            left, right = graphs.left[i, e], graphs.right[i, e]
            jump = limits.weight[k, right] - limits.weight[k, left]
            load += limits.weight[k, left] + node.share[i] * jump
            if jump != 0:
                # The multiplier tilts the bridge, and lengthens it at an end that is tangent.
                a, b = graphs.value[i, e], graphs.value[i, e + 1]
                extra, pull[i] = node.charge[i, right] - node.charge[i, left], jump / (b - a)
                if extra > 0 and cells.low[i, right] < b < cells.high[i, right]:
                    slip[i] = node.share[i] * jump / (2 * extra)
                elif extra < 0 and cells.low[i, left] < a < cells.high[i, left]:
                    slip[i] = (node.share[i] - 1) * jump / (2 * extra)
                curvature += slip[i] * jump

        multiplier = node.multipliers[r]
        if multiplier > 0 or (multiplier == 0 and load > limits.most[r]):
            excess, lowest, highest = load - limits.most[r], 0.0, np.inf
        elif multiplier < 0 or load < limits.least[r]:
            excess, lowest, highest = load - limits.least[r], -np.inf, 0.0
        else:
            continue
        if not abs(excess) > LIMIT_TOLERANCE:
            continue
        for place in range(free):
            response[place] = pull[factor.member[place]]
        solve_factored(factor.upper, factor.pivot, response, free)
        for place in range(free):
            curvature += response[place] * pull[factor.member[place]]

        radius = node.radius[r]
        if radius == 0:
            radius = max(abs(multiplier) / 2, shortfall / (2 * max(abs(excess), 1.0)))
        else:
            radius = 2 * abs(radius) if radius * excess > 0 else abs(radius) / 2
        curvature = curvature if _FLAT < curvature < np.inf else _FLAT
        step = min(max(excess / curvature, -radius), radius)
        step = min(max(multiplier + step, lowest), highest) - multiplier
        node.multipliers[r] += step
        node.radius[r] = step
        promise += step * (excess - curvature * step / 2)
        for place in range(free):  # the next limit sees the shares as this step will leave them
            i = factor.member[place]
            if (
                i < len(node.share)
                and graphs.left[i, path.edge[i]] != graphs.right[i, path.edge[i]]
            ):
                length = graphs.value[i, path.edge[i] + 1] - graphs.value[i, path.edge[i]]
                moved = node.share[i] - step * (response[place] / length + slip[i])
                node.share[i] = min(max(moved, 0.0), 1.0)
    return promise
