"""The convex problems on several supports, as stacked arrays of one size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.cores.landscape import Landscape
from cvxcard.utilities.arrays import Floats, Ints


class Batch(NamedTuple):
    """The first axis runs over the supports. x is the step of `columns` from the origin.

    The *functions* are the cost, then the sides, then the caps; all but the cost must be at most
    zero. Function f is `levels[f]` + `slopes[f]` @ x, plus `hinge_weights[f]` @ max(r, 0) for the
    cost and the budgets, plus x' `curvatures[f]` x / 2 for the cost and the caps.
    """

    columns: Ints  # a shorter support is filled up with columns that cannot move
    lower: Floats
    upper: Floats
    levels: Floats
    slopes: Floats
    curvatures: Floats
    features: Floats  # columns x residuals, of the losses
    hinge_features: Floats  # r = x @ hinge_features + hinge_offsets; kinks are among these
    hinge_offsets: Floats
    hinge_weights: Floats

    def take(self, kept: Ints) -> Batch:
        return Batch._make(part[kept] for part in self)


def gather(land: Landscape, pieces: list[tuple[Ints, Floats, Floats]]) -> Batch:
    """`pieces` holds what `Landscape.moving` gives, for each support."""
    program, origin, count = land.program, land.origin, len(pieces)
    width = max(1, len(land.uncounted) + max(len(piece[0]) for piece in pieces))
    columns, real = np.zeros((count, width), np.int64), np.zeros((count, width), bool)
    lower, upper = np.zeros((2, count, width))
    for number, (slots, low, high) in enumerate(pieces):
        own = np.append(land.rules.columns[slots], land.uncounted)
        span = number, slice(len(own))
        columns[span], real[span] = own, True
        lower[span] = np.append(low, program.lower[land.uncounted]) - origin[own]
        upper[span] = np.append(high, program.upper[land.uncounted]) - origin[own]

    used, place = np.unique(columns, return_inverse=True)
    place = place.reshape(columns.shape)
    hessians = (program.hessian, *(cap.hessian for cap in land.structure.caps))
    blocks = [hessian.block(used)[place[:, :, None], place[:, None, :]] for hessian in hessians]

    def stacked(parts: list[Floats], *empty: int) -> Floats:
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.zeros((count, *empty, 0)), *parts], axis=-1)

    features = [part.on(columns) for part in land.hinges]
    offsets = [np.broadcast_to(h.at_origin, (count, len(h.at_origin))) for h in land.hinges]
    weights = [np.broadcast_to(w, (count, *w.shape)) for w in land.hinge_weights]
    levels = np.tile(land.levels, (count, 1))
    for at, rises in zip(land.kinks.at, land.kinks.weights.swapaxes(0, 1), strict=True):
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
        land.slopes[:, columns].swapaxes(0, 1),
        np.stack(blocks, axis=1),
        stacked([part.on(columns) for part in land.losses], width),
        stacked(features, width),
        stacked(offsets),
        stacked(weights, 1 + land.sides.budgets),
    )
