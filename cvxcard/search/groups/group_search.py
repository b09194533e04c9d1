"""The search for a quadratic cost under rules with groups."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.model.model import Model
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.groups.block_tableau import BlockTableau
from cvxcard.search.groups.partition import partition_of
from cvxcard.search.quadratic.swap_search import is_quadratic
from cvxcard.search.quadratic.tableau_path import TableauPath
from cvxcard.search.tableau.suitability import carried
from cvxcard.search.walks.budget import budget_for
from cvxcard.search.walks.first_supports import known_supports, support_near
from cvxcard.search.walks.restarts import Search
from cvxcard.search.walks.walk import Start

_PATIENCE = 3  # uphill exchanges in the first walk, which may be the only one
_ALLOWANCE = 1e5  # units of work beyond the usual budget, as a move of blocks is many small steps
# Without constraints the estimates are exact, and the first walk is seldom improved. Such a model
# gets at most this much, and a unit for so many matrix entries: a few products with its data.
_UNCONSTRAINED, _ENTRIES_FOR_A_UNIT = 4e4, 100


def is_grouped(model: Model) -> bool:
    return model.rules.has_groups and is_quadratic(model)


def search_groups(run: Run) -> None:
    """A greedy start, the bound, then walks from kicks until they agree."""
    model, program, in_sweep = run.model, run.model.program, run.neighbour is not None
    path, budget = TableauPath(run, kind=BlockTableau), budget_for(run, _ALLOWANCE)
    if _is_unconstrained(model):
        most = _UNCONSTRAINED + program.entries / _ENTRIES_FOR_A_UNIT
        budget = min(budget, run.options.effort * most)
    search = Search(run, path, budget, first_walk=math.inf)  # no other engine would be quicker
    for support in known_supports(run) or [model.rules.rest()]:
        search.explore(Start(support), _PATIENCE)
    relaxation = relax(run, cheaply=True)
    if run.best is None or 2 * path.work <= budget:  # otherwise a second walk would be cut short
        if not run.finished and len(relaxation.z):
            search.explore(Start(support_near(model, relaxation.z)))
        search.restart_until_agreed(in_sweep)
    if not run.finished and not partition_of(model.rules)[1].all():
        raise Unsuited("other rules tell a group's members apart, and swaps of those are quicker")


def _is_unconstrained(model: Model) -> bool:
    rules = model.rules
    one_kind = len(rules.slot) == rules.size and not len(rules.sizes.size)
    bounded = np.isfinite([model.program.lower, model.program.upper]).any()
    return one_kind and not bounded and not carried(model)
