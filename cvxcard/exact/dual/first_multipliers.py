"""Where the dual ascent starts: the multipliers of the best point, and the units that it shows."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.dual.ascent import Scales
from cvxcard.exact.dual.decomposition import Decomposition
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY

_SLACK_QUADRATIC = 0.1  # of the cost's slope over its own: enough to give the columns a diagonal
_LEAST_COUPLED = 1e-2  # of that cost, where only the constraints tie columns together


def multipliers_at(problem: Lagrangian, z: Floats, disjunct: Ints, sizes: Floats) -> Floats:
    """The least-squares multipliers at z. The limits get none."""
    (levels, slopes), every = problem.tangents(z), np.arange(problem.size)
    activity = problem.values(z, disjunct)
    slopes += problem.activity_slopes(z)
    magnitudes = np.abs(slopes) @ np.abs(z)
    slack = LOW_ACCURACY * (magnitudes + np.abs(levels))
    at_most, at_least = activity >= problem.most - slack, activity <= problem.least + slack
    at_most[0] = at_least[0] = False

    ends = np.vstack(
        [problem.low[disjunct, every], problem.high[disjunct, every], problem.breakpoints]
    )
    free = (np.abs(ends - z) > LOW_ACCURACY * sizes).all(axis=0)
    slopes = slopes[:, free] * sizes[free]
    lengths = np.linalg.norm(slopes, axis=1)
    binding = np.flatnonzero((at_most | at_least) & (lengths > 0))
    y = np.zeros(len(levels))
    if len(binding):
        rows = slopes[binding] / lengths[binding, None]
        y[binding] = np.linalg.lstsq(rows.T, -slopes[0], rcond=None)[0] / lengths[binding]
    y = np.clip(y, np.where(at_least, -np.inf, 0.0), np.where(at_most, np.inf, 0.0))
    y[0] = 1.0
    # A quadratic constraint that this point does not touch may yet bind the perspective of a
    # relaxed one.
    for quadratic in range(1, len(problem.curvature)):
        y[quadratic] = y[quadratic] or _SLACK_QUADRATIC * magnitudes[0] / (
            magnitudes[quadratic] or np.inf
        )
    return y


def scales_at(
    decomposition: Decomposition, z: Floats, y: Floats, sizes: Floats, cost: float
) -> Scales:
    """`cost` is what a nonzero is taken to gain, unless z shows that."""
    problem = decomposition.lagrangian
    own = problem.diagonal(y)
    coupled = sum((y[r] * term.diagonal(z) for r, term in problem.couplings), np.zeros(len(z)))
    cost = _typical_nonzero(decomposition, (own + coupled) * z**2 / 2) or cost
    coupled_cost = max(_typical_nonzero(decomposition, coupled * z**2 / 2), _LEAST_COUPLED * cost)
    curvature = np.where(own + coupled > 0, own + coupled, cost / sizes**2)

    moves = np.abs(problem.tangents(z).slopes + problem.activity_slopes(z)) * np.sqrt(
        cost / curvature
    )
    activities = moves.sum(axis=1) / np.maximum(np.count_nonzero(moves, axis=1), 1)
    limits = decomposition.limits
    activities[limits] = np.abs(problem.counts[limits]).max(axis=(1, 2), initial=0.0)
    activities[limits] += np.abs(problem.group_counts[limits]).max(axis=1, initial=0.0)
    return Scales(cost, coupled_cost, curvature, cost / np.where(activities > 0, activities, 1.0))


def _typical_nonzero(decomposition: Decomposition, costs: Floats) -> float:
    """The median over the counted entries, or the groups, that have a cost."""
    counted = decomposition.rules.columns
    costs = costs[counted]
    if len(decomposition.groups):
        costs = np.bincount(decomposition.lagrangian.group[counted], costs).astype(float)
    return float(np.median(costs[costs > 0])) if np.any(costs > 0) else 0.0
