"""The iterate of the interior-point method, and where it starts.

A *pair* is a slack and its dual. In order: lower bounds, upper bounds, functions, t, and t - r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.newton.batch import Batch
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.search.newton.values import loss_residuals, loss_values, values_at
from cvxcard.utilities.arrays import Bools, Floats

_INSIDE = 0.1  # of a column's size: how far within its bounds it starts
_SMOOTHING = 0.5  # of a hinge at the start, against what one column adds to its residual
_FIRST_GAP = 0.1  # of the scale, shared among the pairs of bounds and rows
_FAR_OFF = 0.2  # an equality that is missed by more is approached before the method starts
_MULTIPLES = (1, 0.5, 4, 0.1, 30, 0.01, 1e3, 1e5)  # from so far out, a step about halves x


class Iterate(NamedTuple):
    x: Floats
    slack: Floats  # of the pairs; one where a pair is absent
    dual: Floats  # zero where a pair is absent, but an equality's multiplier has any sign
    paired: Bools
    damping: Floats  # one for each support: see `Curve.damped_curvature`


class Parts(NamedTuple):
    lower: slice
    upper: slice
    rows: slice
    top: slice  # t
    gap: slice  # t - r


def first_iterate(
    terms: DenseTerms,
    batch: Batch,
    x: Floats,
    prior: Floats,
    sizes: Floats,
    scale: float,
    parts: Parts,
) -> Iterate:
    margin = np.minimum(_INSIDE * sizes, (batch.upper - batch.lower) / 4)
    if any(part.curve.is_singular for part in batch.losses):
        x = np.where(x == 0, margin, x)
    x = _toward_equalities(
        terms, batch, np.clip(x, batch.lower + margin, batch.upper - margin), sizes
    )
    x = _into_domain(batch, x, margin)
    values, moves = values_at(terms, batch, x), batch.lower < batch.upper
    paired = np.zeros((len(x), parts.gap.stop), bool)
    paired[:, parts.lower] = moves & (batch.lower > -np.inf)
    paired[:, parts.upper] = moves & (batch.upper < np.inf)
    paired[:, parts.rows] = ~terms.equal
    paired[:, parts.top] = paired[:, parts.gap] = batch.hinge_weights.any(axis=1)
    scales = np.maximum(scale, np.abs(values.gradient * x).sum(axis=1, keepdims=True))
    mu = _FIRST_GAP * scales / max(paired[0, : parts.rows.stop].sum(), 1)

    # A multiplier that starts too small holds back every step, and one too large only the first.
    r, nonlinear = values.hinge_residuals, terms.sides.nonlinear
    reach = np.abs(values.jacobian * sizes[:, None]).max(axis=2)
    rounding = np.abs(batch.hinge_features * sizes[:, :, None]).max(axis=1)
    rounding = _SMOOTHING * np.where(rounding > 0, rounding, 1.0)
    reach[:, :nonlinear] += (batch.hinge_weights[:, 1:] * rounding[:, None]).sum(axis=2)
    least = mu / np.maximum(reach, 1e-3)
    if_unknown = (scales / np.maximum(reach, 1e-3))[:, :nonlinear]
    least[:, :nonlinear] = np.where(prior[:nonlinear] == 0, if_unknown, 0.0)
    quadratics = slice(len(terms.sides.limit), None)
    least[:, quadratics] = np.where(prior[quadratics] > 0, 0.0, scales)
    multipliers = np.where(terms.equal, prior, np.maximum(prior, np.maximum(least, mu)))

    # Each hinge starts on its own central path.
    factors = np.hstack([np.ones((len(x), 1)), multipliers[:, :nonlinear]])
    weight = (factors[:, None] @ batch.hinge_weights)[:, 0]
    top = r / 2 + rounding + np.hypot(r / 2, rounding)
    rows = np.maximum(np.abs(values.functions), mu / np.abs(multipliers))
    slack = np.where(paired, np.hstack([x - batch.lower, batch.upper - x, rows, top, top - r]), 1.0)
    dual = mu / slack * paired
    dual[:, parts.rows] = multipliers
    for part in (parts.top, parts.gap):
        dual[:, part] = weight * rounding / slack[:, part] * paired[:, part]
    return Iterate(x, slack, dual, paired, np.zeros((len(x), 1)))


def _into_domain(batch: Batch, x: Floats, margin: Floats) -> Floats:
    """Where a logarithm has no value at x, a multiple of x at which it has one, if there is any."""
    if all(part.curve.is_signed for part in batch.losses):
        return x
    found, outside = x.copy(), np.ones(len(x), bool)
    for factor in _MULTIPLES:
        trial = np.clip(factor * x, batch.lower + margin, batch.upper - margin)
        found[outside] = trial[outside] if factor != 1 else x[outside]
        outside &= ~np.isfinite(loss_values(batch, loss_residuals(batch, found))).all(axis=1)
        if not outside.any():
            break
    return found


def _toward_equalities(terms: DenseTerms, batch: Batch, x: Floats, sizes: Floats) -> Floats:
    """A few steps of affine scaling, each of which stops short of the bounds."""
    equal = 1 + np.flatnonzero(terms.equal)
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
