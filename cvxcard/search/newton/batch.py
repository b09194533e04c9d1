"""The convex problems on several supports, as stacked arrays of one size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.losses import Curve
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.utilities.arrays import Floats, Ints


class LossPart(NamedTuple):
    """A loss on the residuals that the batch can move."""

    curve: Curve
    span: slice  # among the batch's residuals
    offset: Floats
    weights: Floats  # the first few functions x residuals


class Batch(NamedTuple):
    """The first axis runs over the supports. x is the step of `columns` from the origin.

    The *functions* are the cost, then the sides, then the quadratic constraints; all but the cost
    must be at most zero. Function f is `levels[f]` + `slopes[f]` @ x, plus the losses and
    `hinge_weights[f]` @ max(r, 0) for the cost and the nonlinear rows, plus x' `curvatures[f]` x /
    2 for the cost and the quadratic constraints.
    """

    columns: Ints  # a shorter support is filled up with columns that cannot move
    lower: Floats
    upper: Floats
    levels: Floats
    slopes: Floats
    curvatures: Floats
    features: Floats  # columns x residuals, of the losses
    hinge_features: Floats  # r = x @ hinge_features + hinge_offsets; breakpoints are among these
    hinge_offsets: Floats
    hinge_weights: Floats
    losses: tuple[LossPart, ...]  # the same for all supports

    def take(self, kept: Ints) -> Batch:
        return Batch._make([*(part[kept] for part in self[:-1]), self.losses])


def gather(terms: DenseTerms, ranges: list[tuple[Ints, Floats, Floats]]) -> Batch:
    """`ranges` holds what `Terms.moving` gives, for each support."""
    program, origin, count = terms.program, terms.origin, len(ranges)
    width = max(1, len(terms.uncounted) + max(len(moving[0]) for moving in ranges))
    columns, real = np.zeros((count, width), np.int64), np.zeros((count, width), bool)
    lower, upper = np.zeros((2, count, width))
    for number, (slots, low, high) in enumerate(ranges):
        own = np.append(terms.rules.columns[slots], terms.uncounted)
        span = number, slice(len(own))
        columns[span], real[span] = own, True
        lower[span] = np.append(low, program.lower[terms.uncounted]) - origin[own]
        upper[span] = np.append(high, program.upper[terms.uncounted]) - origin[own]

    used, place = np.unique(columns, return_inverse=True)
    place = place.reshape(columns.shape)
    hessians = (program.hessian, *(quadratic.hessian for quadratic in terms.structure.quadratics))
    blocks = [hessian.block(used)[place[:, :, None], place[:, None, :]] for hessian in hessians]

    def stacked(parts: list[Floats], *empty: int) -> Floats:
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.zeros((count, *empty, 0)), *parts], axis=-1)

    levels, losses, loss_features = np.tile(terms.levels, (count, 1)), list[LossPart](), []
    for loss, part, shares in zip(
        terms.structure.losses, terms.losses, terms.loss_weights, strict=True
    ):
        curve, kept, offset, constant = loss.curve.restricted(part.at_origin, part.touched(used))
        levels[:, : len(shares)] += shares @ constant
        first = losses[-1].span.stop if losses else 0
        losses.append(LossPart(curve, slice(first, first + len(offset)), offset, shares[:, kept]))
        loss_features.append(part.on(columns, kept))

    features = [part.on(columns) for part in terms.hinges]
    offsets = [np.broadcast_to(h.at_origin, (count, len(h.at_origin))) for h in terms.hinges]
    weights = [np.broadcast_to(w, (count, *w.shape)) for w in terms.hinge_weights]
    for at, rises in zip(terms.breakpoints, terms.breakpoint_weights.swapaxes(0, 1), strict=True):
        present = real & (at[columns] < np.inf)
        features.append(np.eye(width) * present[:, None, :])
        offsets.append(np.where(present, (origin - at)[columns], -1.0))
        weights.append(rises[:, columns].swapaxes(0, 1) * present[:, None, :])
        levels[:, : len(rises)] -= np.einsum("bfh,bh->bf", weights[-1], offsets[-1].clip(min=0))
    return Batch(
        columns,
        lower,
        upper,
        levels,
        slopes=terms.slopes[:, columns].swapaxes(0, 1),
        curvatures=np.stack(blocks, axis=1),
        features=stacked(loss_features, width),
        hinge_features=stacked(features, width),
        hinge_offsets=stacked(offsets),
        hinge_weights=stacked(weights, 1 + terms.sides.nonlinear),
        losses=tuple(losses),
    )
