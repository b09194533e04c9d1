"""What a node's solution says: whether it obeys the rules, and where to split it if not."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.quadratic.bound import Node
from cvxcard.exact.quadratic.envelope import Graphs
from cvxcard.exact.quadratic.form import Cells, Form, Masks
from cvxcard.exact.quadratic.homotopy import Path
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.compiled import inner

_NEAR = 1e-7


@inner
def cost_if_feasible(form: Form, node: Node, path: Path, taken: Masks) -> float:
    """The cost of the node's point, with its cells in `taken`; inf if it breaks a rule or a row."""
    cells, limits, columns = form.cells, form.limits, len(taken)
    point, gradient, cost = path.point, path.gradient, form.constant
    for i in range(columns):
        x, chosen = point[i], -1
        for cell in range(cells.low.shape[1]):
            inside = cells.low[i, cell] - _NEAR <= x <= cells.high[i, cell] + _NEAR
            leaner = chosen < 0 or cells.layer[i, cell] < cells.layer[i, chosen]
            if inside and leaner and node.masks[i] >> cell & 1:
                chosen = cell
        if chosen < 0:
            return np.inf
        taken[i] = 1 << chosen
        cost += x * (gradient[i] + form.linear[i] + form.diagonal[i] * x) / 2
        cost += cells.price[i, chosen]
    for r in range(len(limits.most)):
        load = 0.0
        for k in range(limits.start[r], limits.start[r + 1]):
            for cell in range(cells.low.shape[1]):
                load += limits.weight[k, cell] * (taken[limits.column[k]] >> cell & 1)
        if not limits.least[r] - LIMIT_TOLERANCE <= load <= limits.most[r] + LIMIT_TOLERANCE:
            return np.inf
    for r in range(len(form.row_lower)):
        activity = gradient[columns + r]
        if not form.row_lower[r] - 100 * _NEAR <= activity <= form.row_upper[r] + 100 * _NEAR:
            return np.inf
        cost -= point[columns + r] * activity / 2
    return cost


@inner
def choose_split(form: Form, graphs: Graphs, node: Node, path: Path) -> tuple[int, int]:
    """A column, and the cells of the child to take first. The column is -1 at a leaf."""
    limited = False
    for r in range(len(node.multipliers)):
        limited |= node.multipliers[r] > 0
    best, column, first = -1.0, -1, 0
    for i in range(len(node.masks)):
        mask, x = node.masks[i] + 0, path.point[i]
        if mask & (mask - 1) == 0:
            continue
        piece, distance = _piece_to_part(form.cells, i, mask, x)
        if piece == mask:
            continue
        e, curvature = path.edge[i], form.matrix[i, i] + form.diagonal[i] + 1e-3
        a, b = graphs.value[i, e], graphs.value[i, e + 1]
        bridging = graphs.left[i, e] != graphs.right[i, e]
        if limited:  # using up the limit is what closes nodes, so take the largest entry
            score = curvature * distance * distance
        elif bridging:
            score = curvature * (x - a) * min(b - x, 10 * (x - a) + 1)
        else:
            score = 1e-12 * curvature * distance * distance
        if score > best:
            best, column = score, i
            first = mask & ~piece if distance > 0 else piece
    return column, first


@inner
def _piece_to_part(cells: Cells, i: int, mask: int, x: float) -> tuple[int, float]:
    """The cells of the point nearest to x, or else of the nearest piece, and its distance."""
    low: Floats = cells.low
    best, layer, is_point = np.inf, 0, False
    for cell in range(low.shape[1]):
        if mask >> cell & 1:
            distance = max(low[i, cell] - x, x - cells.high[i, cell], 0.0)
            point = low[i, cell] == cells.high[i, cell]
            if (point and not is_point) or (point == is_point and distance < best):
                best, layer, is_point = distance, cells.layer[i, cell], point
    piece = 0
    for cell in range(low.shape[1]):
        if cells.layer[i, cell] == layer:
            piece |= 1 << cell
    return piece & mask, best
