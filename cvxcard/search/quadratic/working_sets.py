"""Among very many columns, kick within the most promising, and only descend among all."""

from __future__ import annotations

import numpy as np

from cvxcard.running.run import Run
from cvxcard.search.quadratic.tableau_path import TableauPath
from cvxcard.search.walks.restarts import Search
from cvxcard.search.walks.walk import Start

_WORKING_SET = 2500  # columns; a table of this width stays in the processor's cache
_COLUMNS_FOR_AN_ENTRY = 40  # at the least, so that a large support has enough to swap with
_DESCENT_SHARE = 0.1  # of the budget: what each round is charged for its descent among all columns
_ROUND_SHARE = 0.5  # of what is left, so that a better support gets a working set of its own


def needs_working_sets(run: Run) -> bool:
    return run.best is not None and run.model.rules.size > 2 * _working_size(run)


def _working_size(run: Run) -> int:
    awake = int(np.count_nonzero(run.points[0].support))
    return round(
        max(_WORKING_SET * run.options.effort, _WORKING_SET, _COLUMNS_FOR_AN_ENTRY * awake)
    )


def search_working_sets(run: Run, path: TableauPath, search: Search, budget: float) -> None:
    rules, before = run.model.rules, np.inf
    descent = _DESCENT_SHARE * budget
    counts_at_rest = np.bincount(rules.slot, rules.on[0], rules.size) > 0
    while run.cost < before and budget > 0 and not run.finished:
        before, best = run.cost, run.points[0].support
        if not path.tableau.jump(best):
            return
        promise = np.where(counts_at_rest, np.inf, path.tableau.promise())
        size = max(_working_size(run), int(np.sum(promise == np.inf)))
        slots = np.sort(np.argsort(-promise, kind="stable")[:size])
        narrow = TableauPath(run, slots)
        within = Search(run, narrow, _ROUND_SHARE * budget)
        within.explore(Start(best[slots]))
        within.restart_until_agreed(in_sweep=False)
        budget -= narrow.work + descent
        search.explore(Start(run.points[0].support), patience=0)
