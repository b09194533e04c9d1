"""Separable terms as parabolas that hold over a whole move.

Entropy and |x|^1.5 curve without bound at zero, so a Taylor series there says nothing on an
entry that comes in. Each parabola has the true slope at two points that the entry may reach, and
a correction on each disjunct makes up the difference in value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.breakpoints import PricedBreakpoints
from cvxcard.model.losses import Loss
from cvxcard.search.local.fitter import Fit
from cvxcard.search.local.terms import Terms
from cvxcard.utilities.arrays import Floats

_INSIDE = 0.75  # of the way to a bound, at which a slope may be infinite


class Secants(NamedTuple):
    slope: Floats  # at z, by column
    curvature: Floats
    corrections: Floats  # disjuncts x counted columns
    breakpoints: PricedBreakpoints  # those that are not in the parabolas


def secant_model(
    terms: Terms, centre: Fit, losses: list[Loss], breakpoints: PricedBreakpoints
) -> Secants:
    rules, program, z = terms.rules, terms.program, centre.z
    if not losses and not breakpoints.rise.any():
        return Secants(np.zeros(len(z)), np.zeros(len(z)), np.zeros(rules.low.shape), breakpoints)
    lower, upper = rules.relaxed_bounds(program)
    moves = terms.typical_moves(z)
    down = np.minimum(moves, _INSIDE * (z - np.maximum(lower, program.lower))).clip(min=0)
    up = np.minimum(moves, _INSIDE * (np.minimum(upper, program.upper) - z)).clip(min=0)
    waits = np.greater_equal(*terms.bounds(centre.support))
    left = z + np.select([~waits, down == 0], [-down / 2, up / 2], -down)
    right = z + np.select([~waits, up == 0], [up / 2, -down / 2], up)
    # An entry that waits on a breakpoint may be wanted on either side, once another has left.
    is_rounded = (breakpoints.at == z) & waits & (down > 0) & (up > 0) & terms.rounds_breakpoints
    rounded = PricedBreakpoints(breakpoints.at, breakpoints.rise * is_rounded)

    def value(x: Floats) -> Floats:
        parts = (_by_column(loss, loss.curve.value(loss.residuals(x)), len(z)) for loss in losses)
        return sum(parts, rounded.value(x))

    def slope_at(x: Floats) -> Floats:
        slopes = (loss.matrix.data * loss.curve.slope(loss.residuals(x)) for loss in losses)
        parts = (_by_column(*pair, len(z)) for pair in zip(losses, slopes, strict=True))
        return sum(parts, rounded.slopes(x)[1])

    at_left = slope_at(left)
    curvature = (slope_at(right) - at_left) / np.where(left < right, right - left, np.inf)
    curvature = np.nan_to_num(curvature, posinf=0.0).clip(min=0)
    slope = np.where(waits, at_left + curvature * (z - left), slope_at(z))
    corrections = np.zeros(rules.low.shape)
    for disjunct, present in enumerate(rules.present):
        for end in (left, right):
            x = np.where(waits, end, z)
            inside = np.clip(x[rules.columns], rules.low[disjunct], rules.high[disjunct])
            x[rules.columns[present]] = inside[present]
            missed = value(x) - (x - z) * (slope + curvature * (x - z) / 2)
            corrections[disjunct] += missed[rules.columns] / 2
    corrections = np.where(np.isfinite(corrections), corrections, 0.0)
    return Secants(
        slope,
        curvature,
        corrections,
        PricedBreakpoints(breakpoints.at, breakpoints.rise * ~is_rounded),
    )


def _by_column(loss: Loss, values: Floats, size: int) -> Floats:
    columns = loss.columns[loss.matrix.indices]
    return np.bincount(columns, loss.weights * values, size).astype(float)
