"""`algorithm="auto"`: cheap starts, then the support search, then whatever proof comes cheap."""

from __future__ import annotations

from cvxcard.algorithms.base import Algorithm
from cvxcard.arrays import Ints
from cvxcard.exact.mip import solve_as_mip
from cvxcard.exact.relaxation import relax
from cvxcard.exact.settle import settle
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.run import Run
from cvxcard.search.budget import budget_for
from cvxcard.search.paths import GeneralPath, TunedPath, is_tuned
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
        if is_tuned(model):
            return "the tuned path: a swap search that solves each support by updating the last"
        return "the general path: a swap search on a quadratic model, judged by the convex solver"

    def _run(self, run: Run) -> None:
        if run.model.integer.any():
            solve_as_mip(run)
            return
        refine(run)
        if not run.finished and not run.model.sets:
            settle(run)
        run.record_best()

    def _salvage(self, run: Run) -> None:
        if run.best is None and run.relaxation is not None and run.relaxation.solved:
            run.offer(rounded(run.model, run.relaxation.z))


def refine(run: Run) -> None:
    """The support search, from the run's point if it has one."""
    if run.model.sets:
        search_with_sets(run)
        return
    try:
        _search(run)
    except TooLarge:
        run.log.line("The support is too large for the search; rounding the relaxation instead.")
        if (relaxation := relax(run)).solved:
            run.offer(rounded(run.model, relaxation.z))


def _search(run: Run) -> None:
    model, rules = run.model, run.model.rules
    given = [point.support for point in run.points[:1]]
    near = [run.start, run.neighbour.z if run.neighbour else None]
    given += [nearest_support(rules, z) for z in near if z is not None]
    search = _begin_greedily(run, given) if _suits_greed(model) else _begin_relaxed(run, given)
    if search is not None:
        search.restart_until_agreed(0.5 if run.neighbour and run.neighbour.trusted else 1.0)


def _suits_greed(model: Model) -> bool:
    """With curvature, a descent from nothing is a good start, and cheaper than a convex solve."""
    curved = model.program.hessian.diagonal[: model.lifted.start] > 0
    return bool(model.rules.size and curved.mean() >= 0.25 and is_tuned(model))


def _begin_greedily(run: Run, given: list[Ints]) -> Search | None:
    search = Search(run, TunedPath(run), budget_for(run, True))
    for support in given or [run.model.rules.rest()]:
        search.explore(Start(support), patience=0)
    relaxation = relax(run, cheaply=True)
    if run.finished or (run.neighbour and run.neighbour.trusted and search.confirms(given[-1])):
        return None
    if given:
        search.explore(Start(run.model.rules.rest()), patience=0)
    if not run.finished and len(relaxation.z):
        search.explore(Start(rounded(run.model, relaxation.z)))
    return search


def _begin_relaxed(run: Run, given: list[Ints]) -> Search | None:
    model, relaxation = run.model, relax(run)
    budget = budget_for(run, False)
    if run.finished:
        return None
    centre = relaxation if relaxation.solved else stand_in(run)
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
