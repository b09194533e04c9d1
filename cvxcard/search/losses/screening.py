"""Prices every add and swap on the Hessian, to pick the columns of a core."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.kinks import PricedKinks
from cvxcard.search.cores.landscape import Landscape
from cvxcard.utilities.arrays import Floats, Ints


class Local(NamedTuple):
    """The Lagrangian at z, as far as the screening needs it."""

    z: Floats
    free: Ints  # the columns that no bound holds
    slopes: Floats
    diagonal: Floats  # of the Hessian
    cross: Floats  # its rows for the free columns
    kinks: PricedKinks


def likely_gains(land: Landscape, local: Local, stake: float) -> Floats:
    """For each counted column, the most that adding it or swapping it in is likely to gain."""
    rules, sides, (z, free, slopes, diagonal, cross, kinks) = land.rules, land.sides, local
    # Rows that bind stay so; then come the Schur complements, as in the tableau.
    binding = sides.equal | (sides.matrix @ z - sides.limit > -1e-6)
    binding[: sides.budgets] = False
    cross = np.vstack([cross, sides.matrix[binding]])
    count, size = len(free), len(cross)
    system = np.zeros((size, size))
    system[:, :count], system[:count, count:] = cross[:, free], cross[count:, free].T
    ridge = np.append(
        diagonal[free] + stake / land.sizes[free] ** 2,
        np.full(size - count, -1 / stake),
    )
    inverse = np.linalg.inv(system + 1e-9 * np.diag(ridge))
    below, above = kinks.slopes(z)
    slope = np.append((slopes + above)[free], np.zeros(size - count))
    cross = cross[:, rules.columns]
    effect = inverse @ cross
    gradient = slopes[rules.columns] - slope @ effect
    curvature = np.maximum(diagonal[rules.columns] - np.einsum("fj,fj->j", cross, effect), 0)

    # The first line adds a column; each other one swaps it for a free column.
    leaving = np.flatnonzero(np.isin(free, rules.columns))
    give = np.append(1.0, inverse.diagonal()[leaving].clip(min=1e-300))[:, None]
    step = np.append(0.0, (z - land.origin)[free[leaving]])[:, None]
    effect = np.vstack([np.zeros(rules.size), effect[leaving]])
    gradient = gradient - effect * (step / give)
    curvature = curvature + effect**2 / give + 1e-9 * diagonal[rules.columns] + 1e-300
    origin = land.origin[rules.columns]
    pull = np.maximum(
        np.where(rules.high.max(axis=0) > origin, -gradient - above[rules.columns], -np.inf),
        np.where(rules.low.min(axis=0) < origin, gradient + below[rules.columns], -np.inf),
    )
    gains = (pull * np.abs(pull) / curvature - step**2 / give) / 2
    return gains[1:].max(axis=0) if len(leaving) else gains[0]
