"""A tabu walk: always make the best move, even uphill, and do not undo it for a while."""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Callable
from random import Random
from typing import NamedTuple

import numpy as np

from cvxcard.model.links import Preference
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.search.tableau.tableau import Tableau
from cvxcard.search.walks.linked_moves import linked_moves, linked_repair
from cvxcard.utilities.arrays import Ints

# The longest bars, in steps. Each is drawn at random, so that a walk does not cycle.
_STAY_OUT = 10  # for a column that left
_STAY_IN = 3  # for a new one: short, or all of a small support would be barred
_LINKED_TRIES = 4  # linked moves that bring nothing, after which a support is a local optimum
TIE = 1e-10  # scaled costs that differ by less are the same


class Start(NamedTuple):
    support: Ints
    barred: Ints = np.zeros(0, np.int64)  # columns that must not change for the first steps
    may_shrink: bool = True


class Visit(NamedTuple):
    cost: float
    support: Ints


def walk(
    tableau: Tableau,
    start: Start,
    random: Random,
    patience: int,
    visits: list[Visit],
    kept: int,
    must_stop: Callable[[], bool],
) -> None:
    """Walk until `patience` steps bring nothing better. `visits` keeps the best few supports."""
    if (links := tableau.links) is not None:
        chance = np.random.default_rng(random.getrandbits(32)).random(len(start.support))
        preference = Preference(chance, np.ones_like(start.support))
        start = start._replace(support=links.mend(start.support, start.barred.tolist(), preference))
    _walk(tableau, start, random, patience, visits, kept, must_stop)
    if visits and (patience or len(start.barred)) and not must_stop():
        # A bar may have hidden a way down from the best support.
        _walk(tableau, Start(visits[0].support), random, 0, visits, kept, must_stop)
    while links and visits and not must_stop() and tableau.jump((best := visits[0]).support):
        for support, changed in linked_moves(tableau, links)[:_LINKED_TRIES]:
            _walk(tableau, Start(support, changed), random, 0, visits, kept, must_stop)
            if visits[0] is not best:
                break
        else:
            return
        _walk(tableau, Start(visits[0].support), random, 0, visits, kept, must_stop)


def _walk(
    tableau: Tableau,
    start: Start,
    random: Random,
    patience: int,
    visits: list[Visit],
    kept: int,
    must_stop: Callable[[], bool],
) -> None:
    if not tableau.jump(start.support):
        return
    barred_until, chance = tableau.barred_until, random.random
    barred_until[:] = 0
    for column in start.barred:
        barred_until[column] = len(start.barred) + _STAY_OUT * chance()

    now, idle, lowest = 0, 0, math.inf
    while True:
        cost, excess, move, change = tableau.look(now, start.may_shrink)
        now += 1
        lawful = excess <= LIMIT_TOLERANCE  # if not, each move comes closer to the limits
        if lawful:
            idle, lowest = (0, cost) if cost < lowest - TIE else (idle + 1, lowest)
            good = len(visits) < kept or cost < visits[-1].cost
            if good and all(abs(cost - visit.cost) > TIE for visit in visits):
                insort(visits, Visit(cost, tableau.support.copy()), key=lambda visit: visit.cost)
                del visits[kept:]
        if move < 0 and not lawful and tableau.links and not must_stop():
            repaired = linked_repair(tableau, tableau.links, now - 1)
            if repaired is not None and tableau.jump(repaired):
                continue
        if move < 0 and idle < patience and barred_until.max() >= now:
            barred_until[:] = 0
            continue
        uphill = lawful and (change > -TIE or idle > 0)
        if move < 0 or (uphill and idle >= patience) or must_stop():
            return
        if (changed := tableau.make(move)) is None:
            return
        left, entered = changed
        if uphill and left >= 0:
            barred_until[left] = now + _STAY_OUT * chance()
        if uphill and entered >= 0:
            barred_until[entered] = now + _STAY_IN * chance()
