"""A tabu walk: always make the best move, even uphill, and do not undo it for a while."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable
from random import Random
from typing import NamedTuple

import numpy as np

from cvxcard.arrays import Ints
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.search.tableau import Tableau

_STAY_OUT = (3, 12)  # steps for which a column that left may not return
_STAY_IN = 0.3  # of the support's size: the most steps for which a new column may not leave
_TIE = 1e-10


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
    kept: int,
    must_stop: Callable[[], bool],
) -> list[Visit]:
    """Walk until `patience` steps bring nothing better. Returns the `kept` best supports."""
    visits: list[Visit] = []
    if not tableau.jump(start.support):
        return visits
    barred_until = tableau.barred_until
    barred_until[:] = 0
    for column in start.barred:
        barred_until[column] = len(start.barred) + random.randint(*_STAY_OUT)

    now = idle = 0
    while True:
        cost, excess, move, change = tableau.look(now, start.may_shrink)
        now += 1
        if excess <= LIMIT_TOLERANCE:  # otherwise each move comes closer to the limits
            idle = 0 if not visits or cost < visits[0].cost - _TIE else idle + 1
            good = len(visits) < kept or cost < visits[-1].cost
            if good and all(abs(cost - visit.cost) > _TIE for visit in visits):
                insort(visits, Visit(cost, tableau.support.copy()), key=lambda visit: visit.cost)
                del visits[kept:]
        uphill = excess <= LIMIT_TOLERANCE and (change > -_TIE or idle > 0)
        if move < 0 or (uphill and idle >= patience) or must_stop():
            return visits
        changed = tableau.make(move)
        if changed is None:
            return visits
        left, entered = changed
        if uphill and left >= 0:
            barred_until[left] = now + random.randint(*_STAY_OUT)
        if uphill and entered >= 0:
            barred_until[entered] = now + random.randint(1, 2 + int(_STAY_IN * tableau.awake))
