"""Prices all moves of two integer columns in one pass.

A move steps one column by one or two, or back to zero. A second column then takes its best
whole value that keeps the rows. That covers a lot more or less, an exchange of lots under a binding
budget, and the swap of one holding for another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.integers.steps import Steps
from cvxcard.utilities.arrays import Bools, Floats, Ints

_FIRST_STEPS = (-2.0, -1.0, 1.0, 2.0)  # two lots of one asset may pay for one of another
_GUIDING_ROWS = 3  # these guide the second step; the other rows only veto a move
_FLAT = 1e-6  # of its slope: the least curvature, so that a linear cost has a finite best step


class Pairs(NamedTuple):
    """Move (i, j) steps column first[i] by by[i], and column j by second[i, j]."""

    first: Ints
    by: Floats
    second: Floats
    change: Floats  # in cost, plus the penalty on what the binding rows are then broken by
    frees: Bools  # for each i: whether the first column comes to zero
    binding: Ints


def price_pairs(steps: Steps, d: Floats, movable: Bools, penalty: float) -> Pairs:
    """From the steps d. Breaking a row by one lot costs `penalty` times one lot's curvature."""
    diagonal, slope = steps.curvature.diagonal(), steps.slope + steps.curvature @ d
    inactive = d == steps.to_zero
    active = np.flatnonzero(~inactive & movable)
    first = np.tile(active, len(_FIRST_STEPS) + 1)
    by = np.append(np.repeat(_FIRST_STEPS, len(active)), (steps.to_zero - d)[active])
    frees = d[first] + by == steps.to_zero[first]
    kept = frees | ((steps.low[first] <= d[first] + by) & (d[first] + by <= steps.high[first]))
    # The last i takes no first step.
    first, by, frees = (
        np.append(first[kept], 0),
        np.append(by[kept], 0),
        np.append(frees[kept], False),
    )

    activity = steps.rows @ d
    slack = np.minimum(activity - steps.least, steps.most - activity)
    lot = np.abs(steps.rows).max(axis=1, initial=0.0).clip(min=1e-300)
    binding = np.argsort(slack / lot, kind="stable")[:_GUIDING_ROWS]
    after = activity[binding, None] + steps.rows[binding][:, first] * by
    low, high = np.full((2, len(first), len(d)), [[[-np.inf]], [[np.inf]]])
    for row, reached in zip(binding, after, strict=True):
        inverse = 1 / np.where(steps.rows[row] == 0, 1e-100, steps.rows[row])
        ends = [np.outer(side[row] - reached, inverse) for side in (steps.least, steps.most)]
        low, high = np.maximum(low, np.minimum(*ends)), np.minimum(high, np.maximum(*ends))

    pull = slope + by[:, None] * steps.curvature[first]
    second = np.rint(-pull / np.maximum(diagonal, _FLAT * np.abs(slope) + 1e-100))
    second[-1] = np.where(second[-1] == 0, -np.sign(pull[-1]), second[-1])
    # Where no whole step keeps a narrow band, the nearest one is taken at a penalty.
    fits = np.ceil(low) <= high
    low, high = (
        np.where(fits, np.ceil(low), np.rint(low)),
        np.where(fits, np.floor(high), np.rint(low)),
    )
    second = np.clip(np.clip(second, low, high), steps.low - d, steps.high - d)
    second[(np.abs(second) > 1e9) | ~movable] = 0.0
    own = (np.arange(len(first) - 1), first[:-1])  # there a first step stands alone
    second[own] = 0.0

    alone = by * (slope[first] + by * diagonal[first] / 2) - frees * steps.price[first]
    change = second * (pull + second * diagonal / 2) + inactive * steps.price
    change[second == 0] = np.inf
    change[own] = 0.0
    change += alone[:, None]
    weight = penalty * (diagonal.mean() or np.abs(slope).mean())
    for row, reached in zip(binding, after, strict=True):
        moved = reached[:, None] + second * steps.rows[row]
        excess = np.maximum(steps.least[row] - moved, moved - steps.most[row])
        change += weight / lot[row] * np.maximum(excess, 0.0)
    return Pairs(first, by, second, change, frees, binding)
