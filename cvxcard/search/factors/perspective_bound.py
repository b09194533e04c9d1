"""The dual's maximum over all pieces, reached by cooling from the convex relaxation."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.running.run import Run
from cvxcard.search.factors.dual import Dual, Response
from cvxcard.search.factors.separation import Separation

_RELAXATION_STEPS = 60  # from no multipliers at all; the usual number is 10 to 20
_STAGES, _COOLING = 5, 0.25  # the last temperature costs the bound about 0.01%
_STAGE_STEPS = 12
_ROUNDING = 1e-13  # of the size of the dual's terms


def anneal(run: Run, parts: Separation, choices: Dual) -> tuple[Response, float, float]:
    """Raise the run's bound. Returns the last response, a typical move's cost, and the work."""
    land, rules = parts.land, parts.land.rules
    hull = parts.within(np.arange(rules.size), rules.low.min(axis=0), rules.high.max(axis=0))
    convex = Dual(parts.prices, hull, parts.levels(with_limits=False))
    response = convex.respond(parts.first)
    response = convex.maximise(
        parts.first, 1e-10 * abs(response.value), _RELAXATION_STEPS, cold=True
    )
    _raise_bound(run, parts, choices, response)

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
        multipliers = choices.maximise(
            multipliers, choices.temperature / 10, _STAGE_STEPS
        ).multipliers
    choices.temperature = 0.0
    response = choices.respond(multipliers)
    _raise_bound(run, parts, choices, response)
    return response, float(stake), convex.work + choices.work


def _raise_bound(run: Run, parts: Separation, choices: Dual, at: Response) -> None:
    """The dual's value is a bound at any multipliers. If it is positive without the cost, no point exists."""
    land, columns = parts.land, choices.columns
    padded = columns.padding > 0
    ends = ((end - land.origin)[columns.index[padded]] for end in land.program.implied_bounds)
    sag = columns.padding[padded] @ np.maximum(*map(np.abs, ends)) ** 2 / 2
    terms = np.abs(at.multipliers) @ np.abs(parts.levels(with_limits=True))
    response = choices.respond(at.multipliers)
    terms += np.abs(response.scores.min(axis=0)).sum() + abs(response.value) + abs(land.levels[0])
    if math.isfinite(bound := land.levels[0] + response.value - sag - _ROUNDING * terms):
        run.raise_bound(bound)
    without_cost = at.multipliers.copy()
    without_cost[parts.prices.factors] *= parts.prices.owner > 0
    with np.errstate(all="ignore"):
        if choices.respond(without_cost, worth=0.0).value - sag > 1e-6 * terms:
            run.raise_bound(math.inf)
