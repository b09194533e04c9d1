"""The searches that start from the rounded relaxation, as no curvature shows a greedy way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxcard.model.solution import Solution
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.search.general.cheaper import only_prices_count, seek_cheaper
from cvxcard.search.general.convex_starts import reweighted, stand_in
from cvxcard.search.general.first_point import offer_first_point
from cvxcard.search.general.solver_path import SolverPath
from cvxcard.search.quadratic.tableau_path import TableauPath
from cvxcard.search.walks.budget import budget_for
from cvxcard.search.walks.first_supports import known_supports, support_near
from cvxcard.search.walks.paths import Path
from cvxcard.search.walks.restarts import Search
from cvxcard.search.walks.walk import Start
from cvxcard.utilities.arrays import Floats, Ints

_AGREEING = 8  # reweighted starts that must end at the best support
_TIME_FOR_RELAXING = 0.5  # of a time limit; the rest is for a first point and the search
# In units of work.
_FOR_REWEIGHTING = 4e6  # a planted answer may take hundreds of starts
_FOR_THE_SOLVER = 1e6  # some hundred supports of a small model
_FOR_A_LINEAR_COST = 6e6  # there the estimates are rough, and many more supports must be solved


def search_uncurved(run: Run) -> None:
    _search(run, lambda run, centre: TableauPath(run), _FOR_A_LINEAR_COST)


def search_general(run: Run) -> None:
    _search(run, SolverPath, _FOR_THE_SOLVER)
    if only_prices_count(run.model):
        seek_cheaper(run, lambda side: _search(side, SolverPath, _FOR_THE_SOLVER))


def round_relaxation(run: Run) -> None:
    offer_first_point(run)
    if len((relaxation := relax(run)).z):
        run.offer(support_near(run.model, relaxation.z))


def _search(run: Run, path_around: Callable[[Run, Solution], Path], allowance: float) -> None:
    offer_first_point(run)
    model, given, budget = run.model, known_supports(run), budget_for(run, allowance)
    # Under a time limit, an unfinished relaxation is a better start than none.
    with run.solver.hurried(_TIME_FOR_RELAXING):
        relaxation = relax(run)
    if run.finished:
        return
    centre = relaxation if len(relaxation.z) else stand_in(run)
    given.append(support_near(model, centre.z))
    for support in given:
        run.offer(support)
    run.record_best()
    if run.finished or not model.rules.size:
        return
    if model.rules.prices.any() or run.best is None:
        before = run.solver.work
        given += _by_reweighting(run, centre.z)
        budget += run.solver.work - before  # that had an allowance of its own
    search = Search(run, path_around(run, centre), budget)
    for support in reversed(given):
        search.explore(Start(support))
    search.restart_until_agreed(in_sweep=run.neighbour is not None)


def _by_reweighting(run: Run, z: Floats) -> list[Ints]:
    """One start. Without a cost these are the best chance, so they go on until several agree."""
    effort, agreeing, supports = run.options.effort, 0, []
    for support in reweighted(run, z):
        before, point = run.best, run.offer(support)
        run.record_best()
        supports = [run.best.support if run.best else support]
        if before is not None and np.array_equal(point.support, before.support):
            agreeing += 1
        elif run.best is not before:
            agreeing = 0
        enough = agreeing >= _AGREEING * effort or run.solver.work > _FOR_REWEIGHTING * effort
        if run.finished or enough or not run.model.program.is_costless:
            break
    return supports
