"""The swap search for a quadratic cost: a greedy start, the bound, then walks until they agree."""

from __future__ import annotations

from cvxcard.model.model import Model
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.quadratic.tableau_path import TableauPath
from cvxcard.search.quadratic.working_sets import needs_working_sets, search_working_sets
from cvxcard.search.tableau.suitability import carried, fits_tableau, is_curved
from cvxcard.search.walks.budget import budget_for, is_intricate
from cvxcard.search.walks.first_supports import known_supports, support_near
from cvxcard.search.walks.restarts import Search
from cvxcard.search.walks.walk import Start

_PATIENCE_IN_A_SWEEP = 20  # uphill steps from a neighbour's support, which may be all that is done
_FOR_INTRICATE_RULES = 4e4  # more units of work, as such rules give more local optima
_FOR_CARRIED = 3  # more units, times the square of the indices that every pivot must update


def is_quadratic(model: Model) -> bool:
    return fits_tableau(model) and is_curved(model)


def search_quadratic(run: Run) -> None:
    """With curvature, a descent from nothing is a good start, and cheaper than a convex solve."""
    model, given, in_sweep = run.model, known_supports(run), run.neighbour is not None
    if in_sweep and _relaxation_obeys(run):
        return
    allowance = _FOR_INTRICATE_RULES * is_intricate(model.rules)
    allowance += _FOR_CARRIED * carried(model) ** 2
    path, budget = TableauPath(run), budget_for(run, allowance)
    search = Search(run, path, budget)
    for support in given or [model.rules.rest()]:
        search.explore(Start(support), patience=_PATIENCE_IN_A_SWEEP if in_sweep else 0)
    if search.is_overwhelmed:
        raise Unsuited("the support is too large to build one entry at a time")
    relaxation = relax(run, cheaply=True)
    if run.finished or (in_sweep and run.best and search.is_best(given[-1])):
        return
    if given:
        search.explore(Start(model.rules.rest()), patience=0)
    if needs_working_sets(run):
        search_working_sets(run, path, search, budget)
        return
    if not run.finished and len(relaxation.z):
        search.explore(Start(support_near(model, relaxation.z)))
    search.restart_until_agreed(in_sweep)


def _relaxation_obeys(run: Run) -> bool:
    rules, relaxation = run.model.rules, relax(run, cheaply=True)
    if relaxation.solved and rules.allows(support := rules.support_of(relaxation.z)):
        run.offer(support, relaxation.guess)
    return run.finished
