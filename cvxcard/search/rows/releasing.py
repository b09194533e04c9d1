"""Greedy scenario discarding by the largest multipliers, in an iterated local search."""

from __future__ import annotations

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.rows.relaxing import Fit, Relaxing
from cvxcard.search.rows.scenarios import find_scenarios
from cvxcard.search.tabu.budget import budget_for
from cvxcard.search.tabu.moves import TIE
from cvxcard.search.tabu.restarts import Restarts
from cvxcard.utilities.arrays import Floats

_ALLOWANCE = (
    6e5  # units of work: a few hundred small solves, as these models have many local optima
)
_HITS = 12
# The share of the room that is discarded between two solves. The first pass matters most.
_FIRST_BATCH, _BATCH = 0.1, 0.5
_RETURNED_SHARE, _MOST_RETURNED = 0.3, 10  # of the discarded scenarios, in one exchange
# The spread of the random factors on violations and on multipliers, in logarithms.
_RETURN_NOISE, _DISCARD_NOISE = 0.5, 0.25
_TABU = 0.01  # on the multiplier of one just enforced, or it would be discarded again at once
_TEMPERATURE = 0.05  # a worse choice is often the way to a better one


def has_scenarios(model: Model) -> bool:
    return find_scenarios(model) is not None


def search_scenarios(run: Run) -> None:
    if (scenarios := find_scenarios(run.model)) is None:
        raise Unsuited("the counts are not of violated rows")
    relaxing, count = Relaxing(run, scenarios), len(scenarios.weights)
    if (enforced := relaxing.fit(np.zeros(count, bool))) is None:
        raise Unsuited("the solver finds no solution with every row enforced")
    relaxing.offer(enforced)
    relaxing.focus(enforced)
    greedy = _filled(relaxing, enforced, np.ones(count), _FIRST_BATCH, bool(run.options.time_limit))
    relaxing.offer(greedy)
    if (relaxed := relaxing.fit(np.ones(count, bool))) is not None:
        run.raise_bound(relaxed.solution.bound)
    relaxing.focus(greedy)
    _exchange(run, relaxing, greedy)
    if run.best is None:
        raise Unsuited("no choice of rows to violate has proven feasible")


def _exchange(run: Run, relaxing: Relaxing, first: Fit) -> None:
    """Enforce a few of the mildest violations again, and discard others in their place."""
    rng, budget = run.rng, relaxing.work + budget_for(run, _ALLOWANCE)
    restarts = Restarts[Fit](run, _TEMPERATURE)

    def exchanged(current: Fit, turn: int) -> Fit | None:
        discarded = np.flatnonzero(current.discarded)
        most = np.clip(_RETURNED_SHARE * len(discarded), 2, _MOST_RETURNED)
        violation = current.excess[discarded] * rng.lognormal(0, _RETURN_NOISE, len(discarded))
        returned = discarded[np.argsort(violation)[: rng.integers(int(most)) + 1]]
        fewer, factors = (
            current.discarded.copy(),
            rng.lognormal(0, _DISCARD_NOISE, len(first.multipliers)),
        )
        fewer[returned], factors[returned] = False, _TABU
        if (fit := relaxing.fit(fewer)) is None:
            return None
        fit = _filled(relaxing, fit, factors, _BATCH)
        if restarts.best is not None and fit.score.beats(restarts.best.score):
            relaxing.offer(fit)
        return fit

    restarts.add(first)
    if first.discarded.any():
        restarts.repeat(exchanged, _HITS, lambda: relaxing.work > budget)
    run.work += relaxing.work


def _filled(
    relaxing: Relaxing, fit: Fit, factors: Floats, batch: float, offers: bool = False
) -> Fit:
    """Discard the scenarios with the largest multipliers for their weight, up to the limit.

    With `offers`, the run gets each point on the way, in case time runs out.
    """
    weights, most = relaxing.scenarios.weights, relaxing.scenarios.most
    idle = np.zeros(len(weights), bool)  # discarded to no effect yet: a twin may still bind
    while True:
        discarded = fit.discarded | idle
        room = most + LIMIT_TOLERANCE - weights @ discarded
        merit = np.where(~discarded & (weights <= room), fit.multipliers * factors / weights, 0.0)
        order = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit)]
        if not len(order):
            return fit
        discarded[order[: max(1, int(np.sum(np.cumsum(weights[order]) <= batch * room)))]] = True
        if (looser := relaxing.fit(discarded)) is None:
            raise Unsuited("the program has no solution once some rows are discarded")
        if offers:
            relaxing.offer(looser)
        idle = discarded & (looser.cost >= fit.cost - TIE * (1 + abs(fit.cost)))
        fit = looser
