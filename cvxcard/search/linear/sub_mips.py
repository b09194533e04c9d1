"""Large neighbourhood search: HiGHS on sub-MIPs around the best point, which grow to the whole."""

from __future__ import annotations

import numpy as np

from cvxcard.search.linear.milp import Milp
from cvxcard.search.linear.neighbourhoods import Neighbourhoods
from cvxcard.subproblems.branch_and_cut import root_work

_FIRST_SIZE = 30  # integer columns of a sub-MIP
_LEAST_SIZE = 6  # fewer leave no room for an exchange
_EASY = 5  # nodes; after one that took no more, the next is twice as large
_GROWTH = 1.25  # otherwise it grows by this, or shrinks by it if HiGHS could not close it
_POOLS = (1, 2, 4, np.inf)  # times the disputed columns, from which the nearest are freed
_NARROW = 0.01  # a wider gap may hide larger gains, and earns nodes and patience in proportion
_LARGEST_FACTOR = 6.0  # so that the budget still holds several sub-MIPs
# In units of work, about a microsecond each.
FOR_A_SUB_MIP = 1e5  # for its nodes; many small ones gain more than a few large ones
_PATIENCE = 3e5  # without a gain; more after a long search


def solve_whole(milp: Milp, work: float, thorough: bool) -> None:
    """With tangents, each answer shows where more are needed, until one is priced right."""
    run, allowance = milp.run, milp.work + work
    while not run.finished and milp.work < allowance:
        answer = milp.branch_whole(allowance - milp.work, thorough)
        if not answer.is_complete or answer.z is None or not milp.refine(answer.z):
            return


def improve_by_sub_mips(milp: Milp, budget: float) -> None:
    """They grow while HiGHS closes them with ease."""
    run, effort = milp.run, milp.run.options.effort
    if run.finished or not run.best:
        return
    near, started = Neighbourhoods(milp), milp.work
    gained, covered, count = started, 0, int(milp.integer.sum())
    size = min(_FIRST_SIZE, count / 3 + 1)
    while not run.finished and milp.work - started < budget and not milp.is_exhausted:
        left = budget - (milp.work - started)
        affordable = count * left / max(milp.branching_work, root_work(milp.program))
        if size >= count / 2 and not milp.was_whole and affordable >= count:
            solve_whole(milp, left, thorough=False)
            continue
        z = milp.incumbent()
        disputed = near.disputed(z)
        factor = effort * np.clip(milp.gap / _NARROW, 1.0, _LARGEST_FACTOR)
        patience = max(factor * _PATIENCE, (gained - started) / 2)
        if not disputed.any() or (milp.work - gained > patience and covered >= 2 * disputed.sum()):
            return
        taken, before = int(min(size, count / 2 + 1, max(affordable, _LEAST_SIZE))), run.cutoff
        answer = milp.branch(
            *near.around(z, taken, run.rng.choice(_POOLS)), min(factor * FOR_A_SUB_MIP, left)
        )
        run.check_time()
        covered += taken
        if run.cost < before:
            gained, covered = milp.work, 0
        elif answer.is_complete:
            size *= 2 if answer.nodes <= _EASY else _GROWTH
        if not answer.is_complete:
            size = max(taken / _GROWTH, _LEAST_SIZE)
