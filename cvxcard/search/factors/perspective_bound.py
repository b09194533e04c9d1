"""The dual's maximum over all pieces, reached by cooling from the convex relaxation."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.running.run import Run, Unsuited
from cvxcard.search.factors.decoupling import Decoupling
from cvxcard.search.factors.dual import Dual, Response

_RELAXATION_STEPS = 60  # from no multipliers at all; the usual number is 10 to 20
_STAGES, _COOLING = 5, 0.25  # the last temperature costs the bound about 0.01%
_STAGE_STEPS = 12
_ABSURD = 1e9  # times the cost's size: only a dual without a maximum rises so far
_ROUNDING = 1e-13  # of the size of the dual's terms
_PLAINLY = 1e-6  # of the same: by how much a proof of infeasibility must hold


def anneal(run: Run, parts: Decoupling, choices: Dual) -> tuple[Response, float, float]:
    """Raise the run's bound. Returns the last response, a typical move's cost, and the work."""
    rules = parts.land.rules
    hull = parts.within(np.arange(rules.size), rules.low.min(axis=0), rules.high.max(axis=0))
    convex = Dual(parts.prices, hull, parts.levels(with_limits=False))
    size = abs(convex.respond(parts.first).value)
    absurd = _ABSURD * (size + 1 / run.model.program.scaling.cost)
    response = convex.maximise(parts.first, 1e-10 * size, _RELAXATION_STEPS, absurd, cold=True)
    _raise_bound(run, parts, choices, response)
    if not response.value < absurd:
        raise Unsuited("the relaxation seems infeasible")

    # What a column stands to gain if the relaxation's weight is shared among as many as may be on.
    curvature, x = response.curvature[: rules.size], response.x[0, : rules.size]
    rooted = np.abs(x) * np.sqrt(curvature)
    count = min(np.count_nonzero(x), rules.most.min(initial=np.inf))
    smallest = np.median(np.abs(np.clip(0.0, *choices.columns[1:3]))[:, : rules.size].max(axis=0))
    stake = (
        max(
            (rooted.sum() / max(count, 1)) ** 2 / 2,
            np.median(curvature) * smallest**2 / 2 * bool(rules.sizes.size.any()),
            np.abs(rules.prices).max(initial=0.0),
        )
        or 1 / run.model.program.scaling.cost
    )
    multipliers = response.multipliers.copy()
    multipliers[parts.prices.limits] = (
        stake * (count < np.count_nonzero(x)) / max(len(rules.most), 1)
    )
    for stage in range(_STAGES):
        run.check_time(grace=True)
        choices.temperature = stake * _COOLING ** (stage + 1)
        response = choices.maximise(multipliers, choices.temperature / 10, _STAGE_STEPS, absurd)
        multipliers = response.multipliers
    choices.temperature = 0.0
    response = choices.respond(multipliers)
    _raise_bound(run, parts, choices, response)
    if not response.value < absurd:
        raise Unsuited("the limits seem to leave no feasible point")
    return response, float(stake), convex.work + choices.work


def _raise_bound(run: Run, parts: Decoupling, choices: Dual, at: Response) -> None:
    """The dual is a bound at any multipliers. If positive without the cost, no point exists."""
    land, columns, levels = parts.land, choices.columns, parts.levels(with_limits=True)
    # A column without curvature goes to an end of its range, which the rows may narrow.
    low, high = ((end - land.origin)[columns.numbers] for end in land.program.implied_bounds)
    unpadded = columns._replace(
        low=np.maximum(columns.low, low),
        high=np.minimum(columns.high, high),
        padding=np.full(len(low), 1e-300),
    )
    dual, without_cost = Dual(parts.prices, unpadded, levels), at.multipliers.copy()
    without_cost[parts.prices.factors] *= parts.prices.owner > 0
    with np.errstate(all="ignore"):
        response, bare = dual.respond(at.multipliers), dual.respond(without_cost, worth=0.0)
        terms = np.abs(at.multipliers) @ np.abs(levels) + np.abs(response.scores.min(axis=0)).sum()
    if (
        terms := terms + abs(response.value) + abs(land.levels[0])
    ) < 1e100:  # else a range is endless
        run.raise_bound(land.levels[0] + response.value - _ROUNDING * terms)
        if _PLAINLY * terms < bare.value < math.inf:
            run.raise_bound(math.inf)
