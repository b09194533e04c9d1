"""Newton's equations of the interior-point method.

Each hinge is a t with t >= 0 and t >= r, which is eliminated, so a step costs residuals x K^2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.losses.batch import Batch
from cvxcard.search.losses.iterates import Iterate, Parts
from cvxcard.search.losses.values import Values, loss_value
from cvxcard.utilities.arrays import Floats

_SOFTNESS = 1e-10  # of the rows, whose terms are near one, per unit of the stake
_RIDGE = 1e-11  # keeps a singular system solvable
_TO_BOUNDARY = 0.995  # the share of the way to a bound that one step may go
_HALVINGS = 25  # of a step on which a loss rises too fast
# Far out a loss runs straight, and Newton's step is endless. A step that is cut short raises the
# caution, from at least this, and a full one multiplies it by the relief.
_LEAST_CAUTION, _RELIEF = 1e-3, 0.2


class Direction(NamedTuple):
    x: Floats
    slack: Floats
    dual: Floats


class Equations:
    """Newton's equations at one iterate, reduced to x and the multipliers."""

    def __init__(
        self,
        land: Landscape,
        batch: Batch,
        point: Iterate,
        values: Values,
        parts: Parts,
        sizes: Floats,
        stake: float,
    ) -> None:
        self._land, self._batch, self._point, self._values, self._parts = (
            land,
            batch,
            point,
            values,
            parts,
        )
        _, slack, dual, paired, _ = point
        width, budgets, caps = point.x.shape[1], land.sides.budgets, len(land.structure.caps)
        multipliers, features = dual[:, parts.rows], batch.hinge_features
        self._ratio = ratio = dual / slack * paired
        self._moves = moves = batch.lower < batch.upper
        self._budget_weights = weights = batch.hinge_weights[:, 1:]
        self._give = paired[:, parts.top] / (ratio[:, parts.top] + ratio[:, parts.gap] + 1e-300)
        self._share = ratio[:, parts.gap] * self._give

        top = slack[:, parts.top] * paired[:, parts.top]
        rows = values.smooth_functions.copy()
        rows[:, :budgets] += _times(weights, top)
        pull = np.einsum("bf,bfk->bk", multipliers, values.jacobian)
        pull += _times(features, dual[:, parts.gap]) - dual[:, parts.lower] + dual[:, parts.upper]
        self._miss_x = (values.gradient + pull) * moves
        weight = batch.hinge_weights[:, 0] + np.einsum(
            "bf,bfh->bh", multipliers[:, :budgets], weights
        )
        self._miss_top = weight - dual[:, parts.top] - dual[:, parts.gap]
        softness = _SOFTNESS / stake
        self._miss_rows = rows + slack[:, parts.rows] * ~land.equal - softness * multipliers
        self.gap = (slack * dual * paired).sum(axis=1)
        self.lagrangian = (
            values.smooth_cost
            + (batch.hinge_weights[:, 0] * top).sum(axis=1)
            + (multipliers * self._miss_rows).sum(axis=1)
            - self.gap
        )

        hessian = values.hessian
        if caps:
            hessian += np.einsum("bc,bcij->bij", multipliers[:, -caps:], batch.curvatures[:, 1:])
        jacobian = values.jacobian.copy()
        size = width + multipliers.shape[1]
        self._matrix = matrix = np.zeros((len(slack), size, size))
        if features.size:
            root = features * np.sqrt(ratio[:, parts.top] * self._share)[:, None]
            hessian += root @ root.swapaxes(1, 2)
        if budgets:
            jacobian[:, :budgets] += (weights * self._share[:, None]) @ features.swapaxes(1, 2)
            own = slice(width, width + budgets)
            matrix[:, own, own] = -(weights * self._give[:, None]) @ weights.swapaxes(1, 2)
        matrix[:, :width, :width] = hessian * moves[:, None] * moves[:, :, None]
        matrix[:, width:, :width] = jacobian * moves[:, None]
        matrix[:, :width, width:] = matrix[:, width:, :width].swapaxes(1, 2)
        self._looseness = np.where(land.equal, 0.0, 1 / ratio[:, parts.rows])
        diagonal = np.einsum("bii->bi", matrix)
        diagonal[:, :width] += ratio[:, parts.lower] + ratio[:, parts.upper]
        diagonal[:, :width] += _RIDGE * (diagonal[:, :width] + stake / sizes**2)
        diagonal[:, width:] -= self._looseness + softness

    def step(self, target: Floats, overshoot: Floats | float = 0.0) -> Direction:
        """Toward slack * dual = `target`. The caps lie `overshoot` above their tangents."""
        parts, (_, slack, dual, paired, _) = self._parts, self._point
        features, weights = self._batch.hinge_features, self._budget_weights
        width, budgets = features.shape[1], weights.shape[1]
        wish = (target / slack - dual) * paired
        excess = wish[:, parts.top] + wish[:, parts.gap] - self._miss_top
        for_x = wish[:, parts.lower] - wish[:, parts.upper] - self._miss_x
        for_x -= _times(features, wish[:, parts.gap] - self._share * excess)
        for_rows = -self._miss_rows - wish[:, parts.rows] * self._looseness
        for_rows[:, len(self._land.sides.limit) :] -= overshoot
        for_rows[:, :budgets] -= _times(weights, excess * self._give)
        sides = np.hstack([for_x * self._moves, for_rows])
        try:
            solved = np.linalg.solve(self._matrix, sides[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            solved = np.full_like(sides, np.nan)
        x, multipliers = solved[:, :width], solved[:, width:]
        r = (x[:, None] @ features)[:, 0]
        excess -= np.einsum("bf,bfh->bh", multipliers[:, :budgets], weights)
        top = self._share * r + self._give * excess
        rows = (wish[:, parts.rows] - multipliers) * self._looseness
        moved = np.hstack([x, -x, rows, top, top - r]) * paired
        change = wish - self._ratio * moved
        change[:, parts.rows] = multipliers
        return Direction(x, moved, change)

    def doubt(self, step: Direction) -> Floats:
        """Roughly what the equations that are not yet met are worth in cost."""
        parts = self._parts
        rows = np.abs(self._point.dual[:, parts.rows]) + np.abs(step.dual[:, parts.rows])
        return (
            np.abs((self._miss_x * step.x).sum(axis=1))
            + np.abs((self._miss_top * step.slack[:, parts.top]).sum(axis=1))
            + (rows * np.abs(self._miss_rows)).sum(axis=1)
        )

    def advance(self, step: Direction) -> Iterate:
        """Mehrotra's corrector, then as far along it as the pairs and the losses allow."""
        x, slack, dual, paired, caution = self._point
        length = dual_length = np.ones((len(x), 1))
        if paired.any():
            length, dual_length = self._longest(step)
            pairs = (slack + length * step.slack) * (dual + dual_length * step.dual) * paired
            left = pairs.sum(axis=1)
            mu = left * (left / (self.gap + 1e-300)) ** 2 / np.maximum(paired.sum(axis=1), 1)
            curves = (self._batch.curvatures[:, 1:] @ step.x[:, None, :, None])[..., 0]
            overshoot = length**2 * _times(curves, step.x) / 2
            step = self.step(mu[:, None] - length * dual_length * step.slack * step.dual, overshoot)
            length, dual_length = self._longest(step)
        if self._land.losses:
            share = self._backtrack(step, length)
            dual_length = length = share * length
            raised = np.maximum(caution, _LEAST_CAUTION) / np.maximum(share, _LEAST_CAUTION)
            caution = np.where(share < 1, np.minimum(raised, 1.0), _RELIEF * caution)
        slack, dual = slack + length * step.slack, dual + dual_length * step.dual
        return Iterate(x + length * step.x, slack, dual, paired, caution)

    def _longest(self, step: Direction) -> tuple[Floats, Floats]:
        """For x and for the duals. They may differ where the many hinges dominate any curve."""
        _, slack, dual, paired, _ = self._point
        lengths = [
            1 / np.maximum(-np.fmin.reduce(shrinking, axis=1, keepdims=True) / _TO_BOUNDARY, 1.0)
            for shrinking in (step.slack / slack, np.where(paired, step.dual / dual, 0.0))
        ]
        land = self._land
        if land.hinges and not land.losses and not land.structure.caps:
            return lengths[0], lengths[1]
        return (shorter := np.minimum(*lengths)), shorter

    def _backtrack(self, step: Direction, length: Floats) -> Floats:
        """The share of `length` at which the losses leave the step some of what it is to gain."""
        share = np.ones_like(length)
        values, width = self._values, step.x.shape[1]
        along = (step.x[:, None] @ self._batch.features)[:, 0]
        slope = (values.loss_slopes * along).sum(axis=1)
        promise = 0.75 * (step.x * _times(self._matrix[:, :width, :width], step.x)).sum(axis=1)
        for _ in range(_HALVINGS):
            tried = share * length
            value = loss_value(self._land, values.loss_residuals + tried * along)
            rise = value - values.loss - tried[:, 0] * slope
            too_far = ~(rise <= tried[:, 0] * promise + 1e-13 * np.abs(values.loss))
            if not too_far.any():
                return share
            share[too_far] /= 2
        return share * ~too_far[:, None]


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]
