"""The search for the scenarios to violate: release the rows that press hardest, then exchange."""

from __future__ import annotations

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.rows.relaxing import Fit, Relaxing
from cvxcard.search.rows.scenarios import find_scenarios
from cvxcard.search.walks.budget import budget_for
from cvxcard.search.walks.restarts import Restarts
from cvxcard.search.walks.walk import TIE
from cvxcard.utilities.arrays import Floats

_ALLOWANCE = 6e5  # units of work: a few hundred small solves, as these models have many valleys
_HITS = 12
# The share of the room that is released between two solves. The first fill decides on the valley.
_FIRST_BATCH, _BATCH = 0.1, 0.5
_RETURNED_SHARE, _MOST_RETURNED = 0.3, 10  # of the released scenarios, in one exchange
# The spread of the random factors on violations and on forces, in logarithms.
_RETURN_NOISE, _RELEASE_NOISE = 0.5, 0.25
_RELUCTANCE = 0.01  # on the force of one just enforced, which would otherwise be released at once
_TEMPERATURE = 0.05  # a worse choice is often the way to a better one


def has_scenarios(model: Model) -> bool:
    return find_scenarios(model) is not None


def search_scenarios(run: Run) -> None:
    if (scenarios := find_scenarios(run.model)) is None:
        raise Unsuited("the counts are not of violated rows")
    relaxing, count = Relaxing(run, scenarios), len(scenarios.weights)
    if (cautious := relaxing.fit(np.zeros(count, bool))) is None:
        raise Unsuited("the solver finds no solution with every row enforced")
    relaxing.offer(cautious)
    relaxing.focus(cautious)
    greedy = _filled(relaxing, cautious, np.ones(count), _FIRST_BATCH, bool(run.options.time_limit))
    relaxing.offer(greedy)
    if (reckless := relaxing.fit(np.ones(count, bool))) is not None:
        run.raise_bound(reckless.solution.bound)
    relaxing.focus(greedy)
    _exchange(run, relaxing, greedy)
    if run.best is None:
        raise Unsuited("no choice of rows to violate has proven feasible")


def _exchange(run: Run, relaxing: Relaxing, first: Fit) -> None:
    """Enforce a few of the mildest violations again, and release others in their place."""
    rng, budget = run.rng, relaxing.work + budget_for(run, _ALLOWANCE)
    restarts = Restarts[Fit](run, _TEMPERATURE)

    def exchanged(current: Fit, turn: int) -> Fit | None:
        released = np.flatnonzero(current.released)
        most = np.clip(_RETURNED_SHARE * len(released), 2, _MOST_RETURNED)
        violation = current.excess[released] * rng.lognormal(0, _RETURN_NOISE, len(released))
        returned = released[np.argsort(violation)[: rng.integers(int(most)) + 1]]
        fewer, taste = current.released.copy(), rng.lognormal(0, _RELEASE_NOISE, len(first.force))
        fewer[returned], taste[returned] = False, _RELUCTANCE
        if (fit := relaxing.fit(fewer)) is None:
            return None
        fit = _filled(relaxing, fit, taste, _BATCH)
        if restarts.best is not None and fit.score.beats(restarts.best.score):
            relaxing.offer(fit)
        return fit

    restarts.add(first)
    if first.released.any():
        restarts.repeat(exchanged, _HITS, lambda: relaxing.work > budget)
    run.work += relaxing.work


def _filled(relaxing: Relaxing, fit: Fit, taste: Floats, batch: float, offers: bool = False) -> Fit:
    """Release the scenarios with the most force for their weight, until the limit is reached.

    With `offers`, the run gets each point on the way, in case time runs out.
    """
    weights, most = relaxing.scenarios.weights, relaxing.scenarios.most
    idle = np.zeros(len(weights), bool)  # released to no effect yet: a twin may hold in their place
    while True:
        released = fit.released | idle
        room = most + LIMIT_TOLERANCE - weights @ released
        merit = np.where(~released & (weights <= room), fit.force * taste / weights, 0.0)
        order = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit)]
        if not len(order):
            return fit
        released[order[: max(1, int(np.sum(np.cumsum(weights[order]) <= batch * room)))]] = True
        if (looser := relaxing.fit(released)) is None:
            raise Unsuited("the program has no solution once some rows are released")
        if offers:
            relaxing.offer(looser)
        idle = released & (looser.cost >= fit.cost - TIE * (1 + abs(fit.cost)))
        fit = looser
