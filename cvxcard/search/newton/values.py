"""The functions of a batch at one point for each support, with their derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.newton.batch import Batch
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.utilities.arrays import Floats


class Values(NamedTuple):
    """The first axis runs over the supports. *Smooth* means without the hinges."""

    cost: Floats
    functions: Floats  # those that must be at most zero
    violation: Floats
    smooth_cost: Floats
    smooth_functions: Floats
    gradient: Floats  # of the smooth cost
    jacobian: Floats  # of the smooth functions
    hinge_residuals: Floats
    loss_residuals: Floats
    losses: Floats  # what they add to the cost and to each function
    loss_gradients: Floats


def values_at(terms: DenseTerms, batch: Batch, x: Floats) -> Values:
    curves = (batch.curvatures @ x[:, None, :, None])[..., 0]
    curved = np.append(0, np.arange(len(terms.sides.limit) + 1, batch.levels.shape[1]))
    slopes, smooth = batch.slopes.copy(), batch.levels + (batch.slopes @ x[:, :, None])[..., 0]
    slopes[:, curved] += curves
    smooth[:, curved] += (curves * x[:, None]).sum(axis=2) / 2

    residuals, loss_gradients = loss_residuals(batch, x), np.zeros(slopes.shape)
    for curve, span, _, weights in batch.losses:
        pulls = curve.slope(residuals[:, span])[:, None] * weights
        loss_gradients[:, : len(weights)] += pulls @ batch.features[:, :, span].swapaxes(1, 2)
    losses = loss_values(batch, residuals)
    smooth += losses
    slopes += loss_gradients

    hinges, whole = (x[:, None] @ batch.hinge_features)[:, 0] + batch.hinge_offsets, smooth.copy()
    added = batch.hinge_weights @ np.maximum(hinges, 0.0)[:, :, None]
    whole[:, : added.shape[1]] += added[..., 0]
    functions = whole[:, 1:]
    return Values(
        cost=whole[:, 0],
        functions=functions,
        violation=np.linalg.norm(np.where(terms.equal, functions, functions.clip(min=0)), axis=1),
        smooth_cost=smooth[:, 0],
        smooth_functions=smooth[:, 1:],
        gradient=slopes[:, 0],
        jacobian=slopes[:, 1:],
        hinge_residuals=hinges,
        loss_residuals=residuals,
        losses=losses,
        loss_gradients=loss_gradients,
    )


def loss_residuals(batch: Batch, x: Floats) -> Floats:
    residuals = (x[:, None] @ batch.features)[:, 0]
    for part in batch.losses:
        residuals[:, part.span] += part.offset
    return residuals


def loss_values(batch: Batch, residuals: Floats) -> Floats:
    totals = np.zeros(batch.levels.shape)
    for curve, span, _, weights in batch.losses:
        totals[:, : len(weights)] += curve.value(residuals[:, span]) @ weights.T
    return totals


def smooth_hessian(
    batch: Batch, residuals: Floats, factors: Floats, damping: Floats | float
) -> Floats:
    """Of the functions without their hinges, each times its factor."""
    quadratics = batch.curvatures.shape[1] - 1
    hessian = batch.curvatures[:, 0].copy()
    if quadratics:
        hessian += np.einsum("bc,bcij->bij", factors[:, -quadratics:], batch.curvatures[:, 1:])
    for curve, span, _, weights in batch.losses:
        r, features = residuals[:, span], batch.features[:, :, span]
        curvature = factors[:, : len(weights)] @ weights * curve.damped_curvature(r, damping)
        root = curve.centred(r, features, damping) * np.sqrt(curvature)[:, None]
        hessian += root @ root.swapaxes(1, 2)
    return hessian
