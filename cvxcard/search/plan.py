"""The order of the search's work: which starts, which path, and when the relaxation."""

from __future__ import annotations

import numpy as np

from cvxcard.arrays import Floats, Ints
from cvxcard.exact.relaxation import relax
from cvxcard.model.rounding import nearest_support
from cvxcard.run import Run
from cvxcard.search.budget import budget_for
from cvxcard.search.cheaper import only_prices_count, seek_cheaper
from cvxcard.search.general import GeneralPath
from cvxcard.search.paths import is_curved, is_tuned
from cvxcard.search.restarts import Search
from cvxcard.search.starts import reweighted, rounded, stand_in
from cvxcard.search.tableau import TooLarge
from cvxcard.search.tuned import TunedPath
from cvxcard.search.walk import Start
from cvxcard.search.with_sets import search_with_sets
from cvxcard.search.working_sets import needs_working_sets, search_working_sets

_PATIENCE_IN_A_SWEEP = 20
_SHARE_IN_A_SWEEP = 0.4  # of the usual votes, since neighbours check each other
_AGREEING = 8
_REWEIGHTING = 4e6  # units of work


def refine(run: Run) -> None:
    """The support search, from the run's point if it has one."""
    if run.model.sets:
        search_with_sets(run)
        return
    try:
        _search(run)
        if only_prices_count(run.model) and not is_tuned(run.model):
            seek_cheaper(run, _search)
    except TooLarge:
        run.log.line("The support is too large for the search; rounding the relaxation instead.")
        relaxation = relax(run)
        if len(relaxation.z):
            run.offer(rounded(run.model, relaxation.z))


def _search(run: Run) -> None:
    model, rules = run.model, run.model.rules
    given = [point.support for point in run.points[:1]]
    near = [run.start, run.neighbour.z if run.neighbour else None]
    given += [nearest_support(rules, z) for z in near if z is not None]
    greedy = is_tuned(model) and is_curved(model)
    search = _begin_greedily(run, given) if greedy else _begin_relaxed(run, given)
    if search is not None:
        search.restart_until_agreed(_SHARE_IN_A_SWEEP if run.neighbour else 1.0)


def _begin_greedily(run: Run, given: list[Ints]) -> Search | None:
    """With curvature, a descent from nothing is a good start, and cheaper than a convex solve."""
    if run.neighbour and _relaxation_obeys(run):
        return None
    path = TunedPath(run)
    search = Search(run, path, budget_for(run))
    for support in given or [run.model.rules.rest()]:
        search.explore(Start(support), patience=_PATIENCE_IN_A_SWEEP if run.neighbour else 0)
    if search.is_overwhelmed:
        raise TooLarge
    relaxation = relax(run, cheaply=True)
    if run.finished or (run.neighbour and run.best and search.is_best(given[-1])):
        return None
    if given:
        search.explore(Start(run.model.rules.rest()), patience=0)
    if needs_working_sets(run):
        search_working_sets(run, path, search)
        return None
    if not run.finished and len(relaxation.z):
        search.explore(Start(rounded(run.model, relaxation.z)))
    return search


def _relaxation_obeys(run: Run) -> bool:
    rules, relaxation = run.model.rules, relax(run, cheaply=True)
    if relaxation.solved and rules.allows(support := rules.support_of(relaxation.z)):
        run.offer(support, relaxation.guess)
    return run.finished


def _begin_relaxed(run: Run, given: list[Ints]) -> Search | None:
    model, budget = run.model, budget_for(run)
    # Under a time limit, an unfinished relaxation is a better start than none.
    with run.solver.hurried(0.5):
        relaxation = relax(run)
    if run.finished:
        return None
    centre = relaxation if len(relaxation.z) else stand_in(run)
    given = [*given, rounded(model, centre.z)]
    for support in given:
        run.offer(support)
    run.record_best()
    if run.finished or not model.rules.size:
        return None
    if model.rules.prices.any() or run.best is None:
        before = run.solver.work
        given += _by_reweighting(run, centre.z)
        budget += run.solver.work - before  # that had an allowance of its own
    path = TunedPath(run) if is_tuned(model) else GeneralPath(run, centre)
    search = Search(run, path, budget)
    for support in reversed(given):
        search.explore(Start(support))
    return search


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
        enough = agreeing >= _AGREEING * effort or run.solver.work > _REWEIGHTING * effort
        if run.finished or enough or not run.model.program.is_costless:
            break
    return supports
