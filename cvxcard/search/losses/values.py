"""The functions of a batch at one point for each support, with their derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxcard.model.losses import Loss
from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.losses.batch import Batch
from cvxcard.utilities.arrays import Floats


class Values(NamedTuple):
    """The first axis runs over the supports. *Smooth* means without the hinges."""

    cost: Floats
    functions: Floats  # those that must be at most zero
    violation: Floats
    smooth_cost: Floats
    smooth_functions: Floats
    gradient: Floats  # of the smooth cost
    hessian: Floats
    jacobian: Floats  # of the smooth functions
    hinge_residuals: Floats
    loss: Floats
    loss_residuals: Floats
    loss_slopes: Floats


def values_at(land: Landscape, batch: Batch, x: Floats, caution: Floats | float = 0.0) -> Values:
    curves = (batch.curvatures @ x[:, None, :, None])[..., 0]
    curved = np.append(0, np.arange(len(land.sides.limit) + 1, batch.levels.shape[1]))
    slopes, smooth = batch.slopes.copy(), batch.levels + (batch.slopes @ x[:, :, None])[..., 0]
    slopes[:, curved] += curves
    smooth[:, curved] += (curves * x[:, None]).sum(axis=2) / 2

    hessian, residuals = batch.curvatures[:, 0].copy(), (x[:, None] @ batch.features)[:, 0]
    loss_slopes = np.empty_like(residuals)
    for (loss, span), part in zip(_spans(land), land.losses, strict=True):
        residuals[:, span] += part.at_origin
        r, features = residuals[:, span], batch.features[:, :, span]
        loss_slopes[:, span] = loss.weights * loss.curve.slope(r)
        root_curvatures = np.sqrt(loss.weights * loss.curve.cautious_curvature(r, caution))
        root = loss.curve.centred(r, features) * root_curvatures[:, None]
        hessian += root @ root.swapaxes(1, 2)
    total = loss_value(land, residuals)
    smooth[:, 0] += total
    slopes[:, 0] += (batch.features @ loss_slopes[:, :, None])[..., 0]

    hinges, whole = (x[:, None] @ batch.hinge_features)[:, 0] + batch.hinge_offsets, smooth.copy()
    added = batch.hinge_weights @ np.maximum(hinges, 0.0)[:, :, None]
    whole[:, : added.shape[1]] += added[..., 0]
    functions = whole[:, 1:]
    violation = np.linalg.norm(np.where(land.equal, functions, functions.clip(min=0)), axis=1)
    return Values(
        *(whole[:, 0], functions, violation, smooth[:, 0], smooth[:, 1:]),
        *(slopes[:, 0], hessian, slopes[:, 1:], hinges, total, residuals, loss_slopes),
    )


def loss_value(land: Landscape, residuals: Floats) -> Floats:
    parts = (loss.curve.value(residuals[:, span]) @ loss.weights for loss, span in _spans(land))
    return sum(parts, np.zeros(len(residuals)))


def _spans(land: Landscape) -> Iterator[tuple[Loss, slice]]:
    first = 0
    for loss in land.structure.losses:
        yield loss, slice(first, first := first + len(loss.offset))
