"""`algorithm="auto"`: cheap starts, then the support search, then whatever proof comes cheap."""

from __future__ import annotations

from cvxcard.algorithms.base import Algorithm
from cvxcard.arrays import Ints
from cvxcard.exact.mip import solve_as_mip
from cvxcard.exact.relaxation import relax
from cvxcard.exact.separable import is_separable, solve_separable
from cvxcard.exact.settle import settle
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.run import Run
from cvxcard.search.budget import budget_for
from cvxcard.search.paths import GeneralPath, TunedPath, is_curved, is_tuned
from cvxcard.search.restarts import Search
from cvxcard.search.starts import reweighted, rounded, stand_in
from cvxcard.search.tableau import TooLarge
from cvxcard.search.walk import Start
from cvxcard.search.with_sets import search_with_sets


class Auto(Algorithm):
    name = "auto"

    def _obstacle(self, model: Model) -> str | None:
        if model.sets and model.integer.any():
            return "a set known only by its projection does not combine with integer variables"
        return None

    def _describe(self, model: Model) -> str:
        if model.integer.any():
            return "the mixed-integer rewriting, since the model holds integer variables"
        if model.sets:
            return "projection methods from several starts, since a set is known by its projection"
        if is_separable(model):
            return "hard thresholding, which is exact since nothing couples the entries"
        if is_tuned(model):
            return "the tuned path: a swap search that solves each support by updating the last"
        return "the general path: a swap search on a quadratic model, judged by the convex solver"

    def _run(self, run: Run) -> None:
        if run.model.integer.any():
            solve_as_mip(run)
            return
        if is_separable(run.model):
            solve_separable(run)
        if not run.finished:
            refine(run)
        settle(run)
        run.record_best()

    def _salvage(self, run: Run) -> None:
        if run.best is None and not run.model.sets and not run.model.integer.any():
            known = run.relaxation is not None and len(run.relaxation.z)
            run.offer(rounded(run.model, run.relaxation.z) if known else run.model.rules.rest())


def refine(run: Run) -> None:
    """The support search, from the run's point if it has one."""
    if run.model.sets:
        search_with_sets(run)
        return
    try:
        _search(run)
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
        search.restart_until_agreed(0.5 if run.neighbour and run.neighbour.trusted else 1.0)


def _begin_greedily(run: Run, given: list[Ints]) -> Search | None:
    """With curvature, a descent from nothing is a good start, and cheaper than a convex solve."""
    search = Search(run, TunedPath(run), budget_for(run))
    for support in given or [run.model.rules.rest()]:
        search.explore(Start(support), patience=0)
    if search.is_overwhelmed:
        raise TooLarge
    relaxation = relax(run, cheaply=True)
    if run.finished or (run.neighbour and run.neighbour.trusted and search.confirms(given[-1])):
        return None
    if given:
        search.explore(Start(run.model.rules.rest()), patience=0)
    if not run.finished and len(relaxation.z):
        search.explore(Start(rounded(run.model, relaxation.z)))
    return search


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
        # Where the cost is only the count, these starts are the search's best chance.
        aimless = not model.program.linear.any() and not model.program.hessian.diagonal.any()
        for support in reweighted(run, centre.z):
            run.offer(support)
            run.record_best()
            if run.finished or not aimless or run.solver.work > budget / 5:
                given.append(run.best.support if run.best else support)
                break
    path = TunedPath(run) if is_tuned(model) else GeneralPath(run, centre)
    search = Search(run, path, budget)
    for support in reversed(given):
        search.explore(Start(support))
    return search
