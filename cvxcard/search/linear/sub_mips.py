"""HiGHS on parts of the rewriting around the best point. They grow until they are the whole."""

from __future__ import annotations

import numpy as np

from cvxcard.search.linear.milp import Milp
from cvxcard.search.linear.neighbourhoods import Neighbourhoods
from cvxcard.subproblems.branch_and_cut import root_work

_FIRST_SIZE = 30  # integer columns of a part
_LEAST_SIZE = 6  # fewer leave no room for an exchange
_EASY = 5  # nodes; after a part that took no more, the next is twice as large
_GROWTH = 1.25  # otherwise a part grows by this, or shrinks by it if HiGHS could not close it
_POOLS = (1, 2, 4, np.inf)  # times the disputed columns, from which a part takes the nearest
_NARROW = 0.01  # a wider gap may hide larger gains, and earns nodes and patience in proportion
_MOST_ZEAL = 6.0  # so that the budget still holds several parts
# In units of work, about a microsecond each.
FOR_A_PART = 1e5  # for its nodes; many small parts gain more than a few large ones
_PATIENCE = 3e5  # without a gain; more after a long search


def solve_whole(milp: Milp, work: float, thorough: bool) -> None:
    """With tangents, each answer shows where more are needed, until one is priced right."""
    run, allowance = milp.run, milp.work + work
    while not run.finished and milp.work < allowance:
        answer = milp.branch_whole(allowance - milp.work, thorough)
        if not answer.is_complete or answer.z is None or not milp.refine(answer.z):
            return


def improve_by_parts(milp: Milp, parts: Neighbourhoods, budget: float) -> None:
    """Solve parts around the best point. They grow while HiGHS closes them with ease."""
    run, effort = milp.run, milp.run.options.effort
    started = gained = milp.work
    count, covered = int(milp.integer.sum()), 0
    size = min(_FIRST_SIZE, count / 3 + 1)
    while not run.finished and milp.work - started < budget and not milp.is_exhausted:
        left = budget - (milp.work - started)
        if size >= count / 2 and not milp.was_whole and root_work(milp.program) < left:
            solve_whole(milp, left, thorough=False)
            continue
        z = milp.incumbent()
        disputed = parts.disputed(z)
        zeal = effort * np.clip(milp.gap / _NARROW, 1.0, _MOST_ZEAL)
        patience = max(zeal * _PATIENCE, (gained - started) / 2)
        if not disputed.any() or (milp.work - gained > patience and covered >= 2 * disputed.sum()):
            return
        taken, before = int(min(size, count / 2 + 1 if milp.was_whole else count)), run.cutoff
        answer = milp.branch(
            *parts.around(z, taken, run.rng.choice(_POOLS)), min(zeal * FOR_A_PART, left)
        )
        run.check_time()
        covered += taken
        if run.cost < before:
            gained, covered = milp.work, 0
        elif answer.is_complete:
            size *= 2 if answer.nodes <= _EASY else _GROWTH
        if not answer.is_complete:
            size = max(taken / _GROWTH, _LEAST_SIZE)
