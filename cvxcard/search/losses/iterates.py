"""The iterate of the interior-point method, and where it starts.

A *pair* is a slack and its dual. In order: lower bounds, upper bounds, functions, t, and t - r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.losses import NegativeLog
from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.losses.batch import Batch
from cvxcard.search.losses.values import loss_value, values_at
from cvxcard.utilities.arrays import Bools, Floats

_INSIDE = 0.1  # of a column's size: how far within its bounds it starts
_ROUNDING = 0.5  # of a hinge at the start, against what one column adds to its residual
_FIRST_GAP = 0.1  # of the stake, shared among the pairs of bounds and rows
_FAR_OFF = 0.2  # an equality that is missed by more is approached before the method starts
_MULTIPLES = (1, 0.5, 4, 0.1, 30, 0.01, 1e3, 1e5)  # from so far out, a step about halves x


class Iterate(NamedTuple):
    x: Floats
    slack: Floats  # of the pairs; one where a pair is absent
    dual: Floats  # zero where a pair is absent, but an equality's multiplier has any sign
    paired: Bools
    caution: Floats  # one for each support: see `Curve.cautious_curvature`


class Parts(NamedTuple):
    lower: slice
    upper: slice
    rows: slice
    top: slice  # t
    gap: slice  # t - r


def first_iterate(
    land: Landscape,
    batch: Batch,
    x: Floats,
    prior: Floats,
    sizes: Floats,
    stake: float,
    parts: Parts,
) -> Iterate:
    margin = np.minimum(_INSIDE * sizes, (batch.upper - batch.lower) / 4)
    x = _toward_equalities(
        land, batch, np.clip(x, batch.lower + margin, batch.upper - margin), sizes
    )
    x = _into_domain(land, batch, x, margin)
    values, moves = values_at(land, batch, x), batch.lower < batch.upper
    paired = np.zeros((len(x), parts.gap.stop), bool)
    paired[:, parts.lower] = moves & (batch.lower > -np.inf)
    paired[:, parts.upper] = moves & (batch.upper < np.inf)
    paired[:, parts.rows] = ~land.equal
    paired[:, parts.top] = paired[:, parts.gap] = batch.hinge_weights.any(axis=1)
    stakes = np.maximum(stake, np.abs(values.gradient * x).sum(axis=1, keepdims=True))
    mu = _FIRST_GAP * stakes / max(paired[0, : parts.rows.stop].sum(), 1)

    # A multiplier that starts too small holds back every step, and one too large only the first.
    r, budgets = values.hinge_residuals, land.sides.budgets
    reach = np.abs(values.jacobian * sizes[:, None]).max(axis=2)
    rounding = np.abs(batch.hinge_features * sizes[:, :, None]).max(axis=1)
    rounding = _ROUNDING * np.where(rounding > 0, rounding, 1.0)
    reach[:, :budgets] += (batch.hinge_weights[:, 1:] * rounding[:, None]).sum(axis=2)
    least = mu / np.maximum(reach, 1e-3)
    least[:, :budgets] = (stakes / np.maximum(reach, 1e-3))[:, :budgets] * (prior[:budgets] == 0)
    caps = slice(len(land.sides.limit), None)
    least[:, caps] = np.where(prior[caps] > 0, 0.0, stakes)
    multipliers = np.where(land.equal, prior, np.maximum(prior, np.maximum(least, mu)))

    # Each hinge starts on its own central path.
    factors = np.hstack([np.ones((len(x), 1)), multipliers[:, :budgets]])
    weight = (factors[:, None] @ batch.hinge_weights)[:, 0]
    top = r / 2 + rounding + np.hypot(r / 2, rounding)
    rows = np.maximum(np.abs(values.functions), mu / np.abs(multipliers))
    slack = np.where(paired, np.hstack([x - batch.lower, batch.upper - x, rows, top, top - r]), 1.0)
    dual = mu / slack * paired
    dual[:, parts.rows] = multipliers
    for part in (parts.top, parts.gap):
        dual[:, part] = weight * rounding / slack[:, part] * paired[:, part]
    return Iterate(x, slack, dual, paired, np.zeros((len(x), 1)))


def _into_domain(land: Landscape, batch: Batch, x: Floats, margin: Floats) -> Floats:
    """Where a logarithm has no value at x, a multiple of x at which it has one, if there is any."""
    if not any(isinstance(loss.curve, NegativeLog) for loss in land.structure.losses):
        return x
    at_origin = np.concatenate([part.at_origin for part in land.losses])
    found, outside = x.copy(), np.ones(len(x), bool)
    for factor in _MULTIPLES:
        trial = np.clip(factor * x, batch.lower + margin, batch.upper - margin)
        found[outside] = trial[outside] if factor != 1 else x[outside]
        outside &= ~np.isfinite(
            loss_value(land, at_origin + (found[:, None] @ batch.features)[:, 0])
        )
        if not outside.any():
            break
    return found


def _toward_equalities(land: Landscape, batch: Batch, x: Floats, sizes: Floats) -> Floats:
    """A few steps of affine scaling, each of which stops short of the bounds."""
    equal = 1 + np.flatnonzero(land.equal)
    rows, levels = batch.slopes[:, equal], batch.levels[:, equal, None]
    for _ in range(4):
        if not np.abs(miss := levels + rows @ x[:, :, None]).max(initial=0.0) > _FAR_OFF:
            break
        room = np.minimum(np.minimum(x - batch.lower, batch.upper - x), sizes)
        pulled = (rows * room[:, None] ** 2).swapaxes(1, 2)
        step = -(pulled @ np.linalg.pinv(rows @ pulled, hermitian=True) @ miss)[..., 0]
        share = np.fmax(step / (batch.lower - x), step / (batch.upper - x))
        x = x + step / np.maximum(np.nan_to_num(share).max(axis=1, keepdims=True) / 0.9, 1.0)
    return x
