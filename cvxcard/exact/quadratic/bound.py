"""The Lagrangian bound of a node, and the cells that it and the limits rule out.

For any x, any row multipliers y and any limit multipliers, R's tangent at x makes the Lagrangian
separable, and each column's minimum over its cells has a closed form. So the bound holds however
inexact the solve was.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.exact.quadratic.form import Form, Limits, Masks
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.compiled import inner

_ROUNDING = 2e-15  # of the sizes of the terms that a bound sums
_FLAT = 1e-10  # on an endless cell without curvature, a slope this small counts as zero
_PLAINLY = 1e-6  # a node that misses its rows by less is not called infeasible here


class Node(NamedTuple):
    """The node in hand."""

    masks: Masks
    multipliers: Floats  # of the limits: positive at `most`, negative at `least`
    charge: Floats  # columns x cells: the price, plus the multipliers times the weights
    score: Floats  # columns x cells: the rise in the bound if the column takes that cell
    share: Floats  # by column: how far along its bridge it is
    radius: Floats  # by limit: the longest step for its multiplier, signed as the last one
    earlier: Floats  # y before the last solve


def new_node(form: Form) -> Node:
    shape, limits = form.cells.low.shape, len(form.limits.most)
    return Node(
        np.zeros(shape[0], np.uint8),
        np.zeros(limits),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape[0]),
        np.zeros(limits),
        np.zeros(len(form.row_lower)),
    )


@inner
def set_charges(price: Floats, limits: Limits, multipliers: Floats, charge: Floats) -> None:
    for i in range(len(price)):
        for cell in range(price.shape[1]):
            charge[i, cell] = price[i, cell]
    for r in range(len(multipliers)):
        for k in range(limits.start[r], limits.start[r + 1]):
            for cell in range(price.shape[1]):
                charge[limits.column[k], cell] += multipliers[r] * limits.weight[k, cell]


@inner
def lagrangian_bound(form: Form, node: Node, point: Floats, gradient: Floats) -> float:
    """Also fills in `node.score`."""
    columns, cells, score = len(form.diagonal), form.cells, node.score
    bound, sizes = form.constant, abs(form.constant)
    for i in range(columns):
        d, slope, best = form.diagonal[i], gradient[i], np.inf
        for cell in range(score.shape[1]):
            score[i, cell] = np.inf
            if node.masks[i] >> cell & 1:
                wish = -slope / d if slope != 0 else 0.0
                t = min(max(wish, cells.low[i, cell]), cells.high[i, cell])
                if abs(t) == np.inf and abs(slope) <= _FLAT:
                    t = min(max(point[i], cells.low[i, cell]), cells.high[i, cell])
                if abs(t) == np.inf:
                    return -np.inf
                score[i, cell] = t * (slope + d * t / 2) + node.charge[i, cell]
                best = min(best, score[i, cell])
        for cell in range(score.shape[1]):
            score[i, cell] -= best
        # Over the columns these terms sum to (x'Rx + y'Ax) / 2; the rows give y'Ax / 2 back.
        tangent = point[i] * (slope - form.linear[i]) / 2
        bound, sizes = bound + best - tangent, sizes + abs(best) + abs(tangent)
    for r in range(len(form.row_lower)):
        y = point[columns + r]
        if y != 0:
            side, activity = (
                form.row_upper[r] if y > 0 else form.row_lower[r],
                gradient[columns + r],
            )
            bound += y * (activity / 2 - side)
            sizes += abs(y) * (abs(activity) + abs(side) + 1)
    for r in range(len(node.multipliers)):
        multiplier = node.multipliers[r]
        if multiplier != 0:
            term = multiplier * (form.limits.most[r] if multiplier > 0 else form.limits.least[r])
            bound, sizes = bound - term, sizes + abs(term)
    bound -= _ROUNDING * sizes
    return bound if abs(bound) < np.inf else -np.inf


@inner
def proves_infeasible(form: Form, masks: Masks, point: Floats, earlier: Floats) -> bool:
    """Whether the change in y since `earlier` is a Farkas certificate for the node."""
    columns, cells, total, size = len(masks), form.cells, 0.0, 0.0
    for r in range(len(earlier)):
        y = point[columns + r] - earlier[r]
        side = form.row_upper[r] if y > 0 else form.row_lower[r]
        earlier[r] = y if abs(side) < np.inf else 0.0
        if earlier[r] != 0:
            total, size = total - y * side, max(size, abs(y) * (1 + _PLAINLY * abs(side)))
    for i in range(columns):
        slope, best = 0.0, np.inf
        for r in range(len(earlier)):
            slope += earlier[r] * form.matrix[i, columns + r]
        for cell in range(cells.low.shape[1]):
            if masks[i] >> cell & 1:
                t = cells.low[i, cell] if slope > 0 else cells.high[i, cell]
                best = min(
                    best, 0.0 if abs(t) == np.inf and abs(slope) <= _FLAT * size else slope * t
                )
        total += best
    return total > _PLAINLY * size


@inner
def fix_by_score(masks: Masks, score: Floats, room: float) -> float:
    """Rule out the cells that would raise the bound by `room`. Returns the least such rise."""
    least = np.inf
    for i in range(len(masks)):
        for cell in range(score.shape[1]):
            if room <= score[i, cell] < np.inf:
                masks[i] &= ~(1 << cell)
                least = min(least, score[i, cell])
    return least


@inner
def weight_range(weight: Floats, k: int, mask: int) -> tuple[float, float]:
    lightest, heaviest = np.inf, -np.inf
    for cell in range(weight.shape[1]):
        if mask >> cell & 1:
            lightest, heaviest = min(lightest, weight[k, cell]), max(heaviest, weight[k, cell])
    return lightest, heaviest


@inner
def keep_limits(limits: Limits, masks: Masks, multipliers: Floats) -> bool:
    """Rule out the cells that would break a limit. False if the node cannot keep them."""
    weight, changed = limits.weight, True
    while changed:
        changed = False
        for r in range(len(limits.most)):
            lowest = highest = widest = 0.0
            for k in range(limits.start[r], limits.start[r + 1]):
                lightest, heaviest = weight_range(weight, k, masks[limits.column[k]])
                lowest, highest = lowest + lightest, highest + heaviest
                widest = max(widest, heaviest - lightest)
            room = limits.most[r] - lowest + LIMIT_TOLERANCE
            spare = highest - limits.least[r] + LIMIT_TOLERANCE
            if room < 0 or spare < 0:
                return False
            if highest <= limits.most[r]:  # this side can no longer bind
                multipliers[r] = min(multipliers[r], 0.0)
            if lowest >= limits.least[r]:
                multipliers[r] = max(multipliers[r], 0.0)
            if widest <= min(room, spare):
                continue
            for k in range(limits.start[r], limits.start[r + 1]):
                i = limits.column[k]
                lightest, heaviest = weight_range(weight, k, masks[i])
                for cell in range(weight.shape[1]):
                    breaks = weight[k, cell] - lightest > room or heaviest - weight[k, cell] > spare
                    if breaks and masks[i] >> cell & 1:
                        masks[i] &= ~(1 << cell)
                        changed = True
                if masks[i] == 0:
                    return False
    return True
