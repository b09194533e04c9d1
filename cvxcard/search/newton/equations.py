"""Newton's equations of the interior-point method.

Each hinge is a t with t >= 0 and t >= r, which is eliminated, so a step costs residuals x K^2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.newton.batch import Batch
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.search.newton.iterates import Iterate, Parts
from cvxcard.search.newton.values import Values, loss_values, smooth_hessian
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import RIDGE

_TO_BOUNDARY = 0.995  # the share of the way to a bound that one step may go
_HALVINGS = 25  # of a step on which a loss rises too fast
# Far out a loss runs straight, and Newton's step is endless. A step that is cut short raises the
# damping, from at least this, and a full one multiplies it by the relief.
_LEAST_DAMPING, _RELIEF = 1e-3, 0.2


class Direction(NamedTuple):
    x: Floats
    slack: Floats
    dual: Floats


class Equations:
    """Newton's equations at one iterate, reduced to x and the multipliers."""

    def __init__(
        self,
        terms: DenseTerms,
        batch: Batch,
        point: Iterate,
        values: Values,
        parts: Parts,
        sizes: Floats,
        scale: float,
    ) -> None:
        self._terms = terms
        self._batch = batch
        self._point = point
        self._values = values
        self._parts = parts
        _, slack, dual, paired, _ = point
        width, nonlinear = point.x.shape[1], terms.sides.nonlinear
        multipliers, features = dual[:, parts.rows], batch.hinge_features
        self._ratio = ratio = dual / slack * paired
        self._moves = moves = batch.lower < batch.upper
        self._row_weights = weights = batch.hinge_weights[:, 1:]
        self._give = paired[:, parts.top] / (ratio[:, parts.top] + ratio[:, parts.gap] + 1e-300)
        self._share = ratio[:, parts.gap] * self._give

        top = slack[:, parts.top] * paired[:, parts.top]
        rows = values.smooth_functions.copy()
        rows[:, :nonlinear] += _times(weights, top)
        pull = np.einsum("bf,bfk->bk", multipliers, values.jacobian)
        pull += _times(features, dual[:, parts.gap]) - dual[:, parts.lower] + dual[:, parts.upper]
        self._miss_x = (values.gradient + pull) * moves
        weight = batch.hinge_weights[:, 0] + np.einsum(
            "bf,bfh->bh", multipliers[:, :nonlinear], weights
        )
        self._miss_top = weight - dual[:, parts.top] - dual[:, parts.gap]
        softness = RIDGE / scale
        self._miss_rows = rows + slack[:, parts.rows] * ~terms.equal - softness * multipliers
        self.miss = np.abs(self._miss_rows).max(axis=1, initial=0.0)
        self.gap = (slack * dual * paired).sum(axis=1)
        self.lagrangian = (
            values.smooth_cost
            + (batch.hinge_weights[:, 0] * top).sum(axis=1)
            + (multipliers * self._miss_rows).sum(axis=1)
            - self.gap
        )

        self._factors = np.hstack([np.ones((len(slack), 1)), multipliers])
        hessian = smooth_hessian(batch, values.loss_residuals, self._factors, point.damping)
        jacobian = values.jacobian.copy()
        size = width + multipliers.shape[1]
        self._matrix = matrix = np.zeros((len(slack), size, size))
        if features.size:
            root = features * np.sqrt(ratio[:, parts.top] * self._share)[:, None]
            hessian += root @ root.swapaxes(1, 2)
        if nonlinear:
            jacobian[:, :nonlinear] += (weights * self._share[:, None]) @ features.swapaxes(1, 2)
            own = slice(width, width + nonlinear)
            matrix[:, own, own] = -(weights * self._give[:, None]) @ weights.swapaxes(1, 2)
        matrix[:, :width, :width] = hessian * moves[:, None] * moves[:, :, None]
        matrix[:, width:, :width] = jacobian * moves[:, None]
        matrix[:, :width, width:] = matrix[:, width:, :width].swapaxes(1, 2)
        self._looseness = np.where(terms.equal, 0.0, 1 / ratio[:, parts.rows])
        diagonal = np.einsum("bii->bi", matrix)
        diagonal[:, :width] += ratio[:, parts.lower] + ratio[:, parts.upper]
        diagonal[:, :width] += RIDGE / 10 * (diagonal[:, :width] + scale / sizes**2)
        diagonal[:, width:] -= self._looseness + softness

    def step(self, target: Floats, overshoot: Floats | float = 0.0) -> Direction:
        """Toward slack * dual = `target`. The functions lie `overshoot` above their tangents."""
        parts, (_, slack, dual, paired, _) = self._parts, self._point
        features, weights = self._batch.hinge_features, self._row_weights
        width, nonlinear = features.shape[1], weights.shape[1]
        wish = (target / slack - dual) * paired
        excess = wish[:, parts.top] + wish[:, parts.gap] - self._miss_top
        for_x = wish[:, parts.lower] - wish[:, parts.upper] - self._miss_x
        for_x -= _times(features, wish[:, parts.gap] - self._share * excess)
        for_rows = -self._miss_rows - wish[:, parts.rows] * self._looseness
        for_rows -= overshoot
        for_rows[:, :nonlinear] -= _times(weights, excess * self._give)
        sides = np.hstack([for_x * self._moves, for_rows])
        try:
            solved = np.linalg.solve(self._matrix, sides[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            solved = np.full_like(sides, np.nan)
        x, multipliers = solved[:, :width], solved[:, width:]
        r = (x[:, None] @ features)[:, 0]
        excess -= np.einsum("bf,bfh->bh", multipliers[:, :nonlinear], weights)
        top = self._share * r + self._give * excess
        rows = (wish[:, parts.rows] - multipliers) * self._looseness
        moved = np.hstack([x, -x, rows, top, top - r]) * paired
        change = wish - self._ratio * moved
        change[:, parts.rows] = multipliers
        return Direction(x, moved, change)

    def error(self, step: Direction) -> Floats:
        """Roughly what the residuals of the equations amount to in cost."""
        parts = self._parts
        rows = np.abs(self._point.dual[:, parts.rows]) + np.abs(step.dual[:, parts.rows])
        return (
            np.abs((self._miss_x * step.x).sum(axis=1))
            + np.abs((self._miss_top * step.slack[:, parts.top]).sum(axis=1))
            + (rows * np.abs(self._miss_rows)).sum(axis=1)
        )

    def advance(self, step: Direction) -> Iterate:
        """Mehrotra's corrector, then as far along it as the pairs and the losses allow."""
        x, slack, dual, paired, damping = self._point
        length = dual_length = np.ones((len(x), 1))
        if paired.any():
            length, dual_length = self._longest(step)
            pairs = (slack + length * step.slack) * (dual + dual_length * step.dual) * paired
            left = pairs.sum(axis=1)
            mu = left * (left / (self.gap + 1e-300)) ** 2 / np.maximum(paired.sum(axis=1), 1)
            overshoot = self._overshoot(length * step.x)
            step = self.step(mu[:, None] - length * dual_length * step.slack * step.dual, overshoot)
            length, dual_length = self._longest(step)
        if self._terms.losses:
            share = self._backtrack(step, length)
            dual_length = length = share * length
            raised = np.maximum(damping, _LEAST_DAMPING) / np.maximum(share, _LEAST_DAMPING)
            damping = np.where(share < 1, np.minimum(raised, 1.0), _RELIEF * damping)
        slack, dual = slack + length * step.slack, dual + dual_length * step.dual
        return Iterate(x + length * step.x, slack, dual, paired, damping)

    def _longest(self, step: Direction) -> tuple[Floats, Floats]:
        """For x and for the duals. They may differ where the many hinges dominate any curve."""
        _, slack, dual, paired, _ = self._point
        lengths = [
            1 / np.maximum(-np.fmin.reduce(shrinking, axis=1, keepdims=True) / _TO_BOUNDARY, 1.0)
            for shrinking in (step.slack / slack, np.where(paired, step.dual / dual, 0.0))
        ]
        terms = self._terms
        if terms.hinges and not terms.losses and not terms.structure.quadratics:
            return lengths[0], lengths[1]
        return (shorter := np.minimum(*lengths)), shorter

    def _overshoot(self, x: Floats) -> Floats:
        """How far each function would lie above its tangent after this step."""
        batch, first_quadratic = self._batch, len(self._terms.sides.limit)
        rises = np.zeros(self._miss_rows.shape)
        if any(len(part.weights) > 1 for part in batch.losses):
            rises = np.nan_to_num(self._loss_rises(x)[:, 1:], posinf=0.0)
        curves = (batch.curvatures[:, 1:] @ x[:, None, :, None])[..., 0]
        rises[:, first_quadratic:] += _times(curves, x) / 2
        return rises

    def _loss_rises(self, x: Floats) -> Floats:
        batch, values = self._batch, self._values
        residuals = values.loss_residuals + (x[:, None] @ batch.features)[:, 0]
        return loss_values(batch, residuals) - values.losses - _times(values.loss_gradients, x)

    def _backtrack(self, step: Direction, length: Floats) -> Floats:
        """The share of `length` at which the losses leave the step some of what it is to gain."""
        share, width = np.ones_like(length), step.x.shape[1]
        promise = 0.75 * (step.x * _times(self._matrix[:, :width, :width], step.x)).sum(axis=1)
        rounding = 1e-13 * np.abs(self._factors * self._values.losses).sum(axis=1)
        for _ in range(_HALVINGS):
            tried = share * length
            rise = (self._factors * self._loss_rises(tried * step.x)).sum(axis=1)
            too_far = ~(rise <= tried[:, 0] * promise + rounding)
            if not too_far.any():
                return share
            share[too_far] /= 2
        return share * ~too_far[:, None]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]
