"""A dense primal-dual interior-point method that solves a batch of supports at once.

Each hinge is a t with t >= 0 and t >= r, which is eliminated, so a step costs residuals x K^2.
Without bounds, rows and hinges this is Newton's method. The rows are very stiff springs, so an
infeasible support has a solution too, which shows how far it is from being feasible.

A *pair* is a slack and its dual. In order: lower bounds, upper bounds, functions, t, and t - r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.losses.batch import Batch
from cvxcard.search.losses.values import Values, loss_value, values_at
from cvxcard.utilities.arrays import Bools, Floats

_ITERATIONS = 40  # the usual number is 5 to 12
_SOFTNESS = 1e-10  # of the rows, whose terms are near one, per unit of the stake
_RIDGE = 1e-11  # keeps a singular system solvable
_INSIDE = 0.1  # of a column's size: how far within its bounds it starts
_FIRST_GAP = 0.1  # of the stake, shared among the pairs of bounds and rows
_TO_BOUNDARY = 0.995
_HALVINGS = 25


class Iterate(NamedTuple):
    x: Floats
    slack: Floats  # of the pairs; one where a pair is absent
    dual: Floats  # zero where a pair is absent, but an equality's multiplier has any sign
    paired: Bools


class Goal(NamedTuple):
    sizes: Floats  # of each entry of x
    stake: float  # the size of the cost's variation
    gap: float  # the duality gap to reach, relative to the stake
    doubt: float  # the same for what the equations miss
    cutoffs: Floats  # a support is given up once it is sure to cost more than its cutoff


class Outcome(NamedTuple):
    """For each support. One that was given up, or on which the method failed, costs infinity."""

    x: Floats  # an entry that a bound or a kink holds lies exactly on it
    cost: Floats
    violation: Floats
    multipliers: Floats
    hinge_slopes: Floats
    iterations: int  # over all supports


class _Parts(NamedTuple):
    lower: slice
    upper: slice
    rows: slice
    top: slice  # t
    gap: slice  # t - r


def solve_batch(land: Landscape, batch: Batch, x: Floats, prior: Floats, goal: Goal) -> Outcome:
    """Start near x, with multipliers near `prior`."""
    count, width = x.shape
    ends = np.cumsum([0, width, width, len(prior), *[batch.hinge_offsets.shape[1]] * 2])
    parts = _Parts._make(slice(*ends[k : k + 2]) for k in range(5))
    best = Outcome(
        x.copy(),
        np.full(count, np.inf),
        np.full(count, np.inf),
        np.zeros((count, len(prior))),
        np.zeros(batch.hinge_offsets.shape),
        0,
    )
    alive, iterations = np.arange(count), 0
    sizes, cutoffs = goal.sizes, goal.cutoffs
    with np.errstate(all="ignore"):
        point = _first_iterate(land, batch, x, prior, goal, parts)
        for number in range(_ITERATIONS):
            iterations += len(alive)
            values = values_at(land, batch, point.x)
            system = _System(land, batch, point, values, parts, sizes, goal.stake)
            step = system.step(np.zeros_like(point.slack))
            doubt = system.doubt(step)
            gap, allowed = system.gap / goal.stake, goal.doubt * goal.stake
            done = (gap <= goal.gap) & (doubt <= allowed) | (number == _ITERATIONS - 1)
            done |= (gap < 1e-4 * goal.gap) & (gap > 0) & (doubt <= goal.gap * goal.stake)
            hopeless = ~(system.lagrangian - 2 * doubt <= cutoffs) & (number > 0)
            hopeless |= ~np.isfinite(doubt)
            if (done := done & ~hopeless).any():
                at = alive[done]
                best.x[at] = _snapped(batch, point, parts, sizes, goal.stake)[done]
                best.cost[at], best.violation[at] = values.cost[done], values.violation[done]
                best.multipliers[at] = point.dual[done, parts.rows]
                best.hinge_slopes[at] = point.dual[done, parts.gap]
            if (leaving := done | hopeless).all():
                break
            point = system.advance(step)
            if leaving.any():
                kept = np.flatnonzero(~leaving)
                alive, sizes, cutoffs, batch = (
                    alive[kept],
                    sizes[kept],
                    cutoffs[kept],
                    batch.take(kept),
                )
                point = Iterate._make(part[kept] for part in point)
    return best._replace(iterations=iterations)


def _first_iterate(
    land: Landscape, batch: Batch, x: Floats, prior: Floats, goal: Goal, parts: _Parts
) -> Iterate:
    margin = np.minimum(_INSIDE * goal.sizes, (batch.upper - batch.lower) / 4)
    x = np.clip(x, batch.lower + margin, batch.upper - margin)
    values, moves = values_at(land, batch, x), batch.lower < batch.upper
    paired = np.zeros((len(x), parts.gap.stop), bool)
    paired[:, parts.lower] = moves & (batch.lower > -np.inf)
    paired[:, parts.upper] = moves & (batch.upper < np.inf)
    paired[:, parts.rows] = ~land.equal
    paired[:, parts.top] = paired[:, parts.gap] = batch.hinge_weights.any(axis=1)
    mu = _FIRST_GAP * goal.stake / max(paired[0, : parts.rows.stop].sum(), 1)

    reach = np.maximum(np.abs(batch.slopes[:, 1:] * goal.sizes[:, None]).max(axis=2), 1e-3)
    multipliers = np.where(land.equal, prior, np.maximum(prior, mu / reach))
    budgets = multipliers[:, : land.sides.budgets]
    weight = batch.hinge_weights[:, 0] + np.einsum(
        "bf,bfh->bh", budgets, batch.hinge_weights[:, 1:]
    )
    # Each hinge starts on its central path, rounded over a typical residual.
    r = values.hinge_residuals
    rounding = (np.abs(r) * paired[:, parts.top]).mean(axis=1, keepdims=True) if r.size else r
    rounding = _INSIDE * rounding + 1e-3 * np.abs(r[:, :1]) + 1e-12
    top = r / 2 + rounding + np.hypot(r / 2, rounding)
    rows = np.maximum(-values.functions, mu / np.abs(multipliers))
    slack = np.where(paired, np.hstack([x - batch.lower, batch.upper - x, rows, top, top - r]), 1.0)
    dual = mu / slack * paired
    dual[:, parts.rows] = multipliers
    for part in (parts.top, parts.gap):
        dual[:, part] = weight * rounding / slack[:, part] * paired[:, part]
    return Iterate(x, slack, dual, paired)


class _Step(NamedTuple):
    x: Floats
    slack: Floats
    dual: Floats


class _System:
    """Newton's equations at one iterate, reduced to x and the multipliers."""

    def __init__(
        self,
        land: Landscape,
        batch: Batch,
        point: Iterate,
        values: Values,
        parts: _Parts,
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
        _, slack, dual, paired = point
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
            bent = features * (ratio[:, parts.top] * self._share)[:, None]
            hessian += bent @ features.swapaxes(1, 2)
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

    def step(self, target: Floats) -> _Step:
        """Toward slack * dual = `target`."""
        parts, (_, slack, dual, paired) = self._parts, self._point
        features, weights = self._batch.hinge_features, self._budget_weights
        width, budgets = features.shape[1], weights.shape[1]
        wish = (target / slack - dual) * paired
        excess = wish[:, parts.top] + wish[:, parts.gap] - self._miss_top
        for_x = wish[:, parts.lower] - wish[:, parts.upper] - self._miss_x
        for_x -= _times(features, wish[:, parts.gap] - self._share * excess)
        for_rows = -self._miss_rows - wish[:, parts.rows] * self._looseness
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
        return _Step(x, moved, change)

    def doubt(self, step: _Step) -> Floats:
        """Roughly what the equations that are not yet met are worth in cost."""
        parts = self._parts
        rows = np.abs(self._point.dual[:, parts.rows]) + np.abs(step.dual[:, parts.rows])
        return (
            np.abs((self._miss_x * step.x).sum(axis=1))
            + np.abs((self._miss_top * step.slack[:, parts.top]).sum(axis=1))
            + (rows * np.abs(self._miss_rows)).sum(axis=1)
        )

    def advance(self, step: _Step) -> Iterate:
        """Mehrotra's corrector, then as far along it as the pairs and the losses allow."""
        x, slack, dual, paired = self._point
        length = np.ones((len(x), 1))
        if paired.any():
            length = self._longest(step)
            left = ((slack + length * step.slack) * (dual + length * step.dual) * paired).sum(
                axis=1
            )
            mu = left * (left / (self.gap + 1e-300)) ** 2 / np.maximum(paired.sum(axis=1), 1)
            step = self.step(mu[:, None] - length**2 * step.slack * step.dual)
            length = self._longest(step)
        if self._land.losses:
            self._backtrack(step, length)
        return Iterate(
            x + length * step.x, slack + length * step.slack, dual + length * step.dual, paired
        )

    def _longest(self, step: _Step) -> Floats:
        _, slack, dual, paired = self._point
        shrinking = np.fmin(step.slack / slack, step.dual / dual * paired).min(
            axis=1, keepdims=True
        )
        return 1 / np.maximum(-shrinking / _TO_BOUNDARY, 1.0)

    def _backtrack(self, step: _Step, length: Floats) -> None:
        """Halve while the losses rise above their tangent by most of what the step is to gain."""
        values, width = self._values, step.x.shape[1]
        along = (step.x[:, None] @ self._batch.features)[:, 0]
        slope = (values.loss_slopes * along).sum(axis=1)
        promise = 0.75 * (step.x * _times(self._matrix[:, :width, :width], step.x)).sum(axis=1)
        for _ in range(_HALVINGS):
            value = loss_value(self._land, values.loss_residuals + length * along)
            rise = value - values.loss - length[:, 0] * slope
            too_far = ~(rise <= length[:, 0] * promise + 1e-13 * np.abs(values.loss))
            if not too_far.any():
                return
            length[too_far] /= 2


def _snapped(batch: Batch, point: Iterate, parts: _Parts, sizes: Floats, stake: float) -> Floats:
    x, slack, dual, paired = point
    for part, end in ((parts.lower, batch.lower), (parts.upper, batch.upper)):
        held = paired[:, part] & (slack[:, part] / sizes < dual[:, part] * sizes / stake)
        x = np.where(held & (slack[:, part] < 1e-3 * sizes), end, x)
    return np.where(np.abs(x) < 1e-6 * sizes, np.clip(0.0, batch.lower, batch.upper), x)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]
