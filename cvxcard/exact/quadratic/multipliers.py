"""Newton steps, within a trust region, on the limits' multipliers. The bound is concave in them."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.quadratic.bound import Node
from cvxcard.exact.quadratic.envelope import LEAST_CURVATURE, Graphs
from cvxcard.exact.quadratic.factor import SIZE, Factor, solve_factored
from cvxcard.exact.quadratic.form import Form
from cvxcard.exact.quadratic.homotopy import Path
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.utilities.compiled import inner


@inner
def step_multipliers(
    form: Form, graphs: Graphs, factor: Factor, path: Path, node: Node, gap: float
) -> float:
    """Take one step for each limit in turn. Returns the rise in the bound that they predict.

    `gap` is how far the bound must rise to close the node.
    """
    limits, cells, free = form.limits, form.cells, factor.counters[SIZE]
    slope, response = path.speed, path.direction  # these arrays are idle between solves
    gain = 0.0
    for r in range(len(limits.most)):
        for i in range(len(slope)):
            slope[i] = 0.0
        activity = curvature = 0.0
        for k in range(limits.start[r], limits.start[r + 1]):
            i = limits.column[k]
            e = path.edge[i]
            left, right = graphs.left[i, e], graphs.right[i, e]
            jump = limits.weight[k, right] - limits.weight[k, left]
            activity += limits.weight[k, left]
            if jump != 0:  # on a chord, a column is a convex combination of two cells
                a, b = graphs.value[i, e], graphs.value[i, e + 1]
                share = (path.point[i] - a) / (b - a)
                activity += share * jump
                # The multiplier tilts the chord, and lengthens it at an end that is tangent.
                extra, slope[i] = node.penalty[i, right] - node.penalty[i, left], jump / (b - a)
                if extra > 0 and cells.low[i, right] < b < cells.high[i, right]:
                    curvature += share * jump * jump / (2 * extra)
                elif extra < 0 and cells.low[i, left] < a < cells.high[i, left]:
                    curvature += (share - 1) * jump * jump / (2 * extra)

        multiplier = node.multipliers[r]
        if multiplier > 0 or (multiplier == 0 and activity > limits.most[r]):
            excess, lowest, highest = activity - limits.most[r], 0.0, np.inf
        elif multiplier < 0 or activity < limits.least[r]:
            excess, lowest, highest = activity - limits.least[r], -np.inf, 0.0
        else:
            continue
        if not abs(excess) > LIMIT_TOLERANCE:
            continue
        for place in range(free):
            response[place] = slope[factor.member[place]]
        solve_factored(factor.upper, factor.pivot, response, free)
        for place in range(free):
            curvature += response[place] * slope[factor.member[place]]

        radius = node.radius[r]
        if radius == 0:
            radius = max(abs(multiplier) / 2, gap / (2 * max(abs(excess), 1.0)))
        else:
            radius = 2 * abs(radius) if radius * excess > 0 else abs(radius) / 2
        curvature = curvature if LEAST_CURVATURE < curvature < np.inf else LEAST_CURVATURE
        step = min(max(excess / curvature, -radius), radius)
        step = min(max(multiplier + step, lowest), highest) - multiplier
        node.multipliers[r] += step
        node.radius[r] = step
        gain += step * (excess - curvature * step / 2)
    return gain
