"""Mehrotra's primal-dual interior-point method, dense, on a batch of supports at once.

Without bounds, rows and hinges this is Newton's method. The rows are very stiff quadratic
penalties, so an infeasible support has a solution too, which shows how far it is from feasible.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxcard.search.newton.batch import Batch
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.search.newton.equations import Equations
from cvxcard.search.newton.iterates import Iterate, Parts, first_iterate
from cvxcard.search.newton.values import values_at
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import LOW_ACCURACY

_ITERATIONS = 40  # the usual number is 5 to 12
_ROUGHLY = 1e-5  # of the scale: an error that still ranks a support, if the last steps stall
_UNDAMPED = 0.01  # with more damping, a step understates what is still to gain


class Goal(NamedTuple):
    sizes: Floats  # of each entry of x
    scale: float  # the size of the cost's variation
    gap: float  # the duality gap to reach, relative to the scale
    error: float  # the same for what the equations miss
    cutoffs: Floats  # a support is given up once it is sure to cost more than its cutoff
    check_time: Callable[[], None]


class Outcome(NamedTuple):
    """For each support. One that was given up, or on which the method failed, costs infinity."""

    x: Floats  # an entry that a bound or a breakpoint holds lies exactly on it
    cost: Floats
    violation: Floats
    multipliers: Floats
    hinge_slopes: Floats
    iterations: int  # over all supports


def solve_batch(terms: DenseTerms, batch: Batch, x: Floats, prior: Floats, goal: Goal) -> Outcome:
    """Start near x, with multipliers near `prior`."""
    count, width = x.shape
    ends = np.cumsum([0, width, width, len(prior), *[batch.hinge_offsets.shape[1]] * 2])
    parts = Parts._make(slice(*ends[k : k + 2]) for k in range(5))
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
        point = first_iterate(terms, batch, x, prior, sizes, goal.scale, parts)
        for number in range(_ITERATIONS):
            goal.check_time()
            iterations += len(alive)
            values = values_at(terms, batch, point.x)
            system = Equations(terms, batch, point, values, parts, sizes, goal.scale)
            step = system.step(np.zeros_like(point.slack))
            error = system.error(step)
            gap, allowed = system.gap / goal.scale, goal.error * goal.scale
            done = (gap <= goal.gap) & (error <= allowed)
            done |= (gap < 1e-4 * goal.gap) & (gap > 0) & (error <= goal.gap * goal.scale)
            # A row with a small multiplier is cheap to miss, but only its penalty may do that.
            done &= (values.violation <= LOW_ACCURACY) | (system.miss <= values.violation / 10)
            hopeless = ~(system.lagrangian - 2 * error <= cutoffs) & (number > 0)
            hopeless &= point.damping[:, 0] <= _UNDAMPED
            hopeless |= ~np.isfinite(error)
            if number == _ITERATIONS - 1:  # a violation says enough, but a cost must have settled
                done |= (values.violation > LOW_ACCURACY) | (gap + error / goal.scale <= _ROUGHLY)
            if (done := done & ~hopeless).any():
                at = alive[done]
                best.x[at] = _snapped(batch, point, parts, sizes, goal.scale)[done]
                best.cost[at], best.violation[at] = values.cost[done], values.violation[done]
                best.multipliers[at] = point.dual[done, parts.rows]
                best.hinge_slopes[at] = point.dual[done, parts.gap]
            if (leaving := done | hopeless).all():
                break
            point = system.advance(step)
            if leaving.any():
                kept = np.flatnonzero(~leaving)
                alive = alive[kept]
                sizes = sizes[kept]
                cutoffs = cutoffs[kept]
                batch = batch.take(kept)
                point = Iterate._make(part[kept] for part in point)
    return best._replace(iterations=iterations)


def _snapped(batch: Batch, point: Iterate, parts: Parts, sizes: Floats, scale: float) -> Floats:
    x, slack, dual, paired, _ = point
    for part, end in ((parts.lower, batch.lower), (parts.upper, batch.upper)):
        held = paired[:, part] & (slack[:, part] / sizes < dual[:, part] * sizes / scale)
        x = np.where(held & (slack[:, part] < 1e-3 * sizes), end, x)
    return np.where(np.abs(x) < 1e-6 * sizes, np.clip(0.0, batch.lower, batch.upper), x)
