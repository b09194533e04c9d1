"""The plan of a proof by perspective bounds: a quick try, then a better diagonal and a new tree."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from cvxcard.exact.nodes.work_limit import Budget, cholesky_work
from cvxcard.exact.quadratic.diagonal import STEP_FACTORS, DiagonalSearch, lacks_rank
from cvxcard.exact.quadratic.form import Dense, densify
from cvxcard.exact.quadratic.tree import MULTIPLICATIONS, Goal, Tree

_LOOSENESS = (0.3, 0.15, 0.07, 0.03, 0.03)  # by turn; a diagonal at the edge has no room to move
_STEPS = 3  # of Newton's method in a turn, since the weights then change anyway
_IDLE_WEIGHT = 0.15  # a column that the root does not use may matter further down
_SHRUNK = 0.8  # if no more than this share of the columns is left, a larger diagonal may fit
_QUICK_TRY = 3  # the search before a better diagonal is sought takes as long as so many steps to it


def setup_work(size: int) -> float:
    """Of making the dense arrays for so many columns and rows."""
    return 1000 + size**2 / 20


def search_by_perspective(goal: Goal) -> Iterator[float]:
    """Yields a bound on the optimum after each slice of work, until the tree is done."""
    budget, model = goal.budget, goal.model
    if (dense := densify(model, goal.allowed)) is None:
        yield math.inf
        return
    tree = Tree(goal, dense, _diagonal_search(budget, dense).diagonal)
    yield from tree.solve_root()
    pieces, ruled_out = tree.pieces(), tree.ruled_out
    yield from tree.search(
        (setup_work(len(dense.kept)) + _QUICK_TRY * _step_work(dense)) * MULTIPLICATIONS
    )

    while not tree.done and budget.allows(_step_work(dense)):
        dense = densify(model, pieces)
        if dense is None or not (search := _diagonal_search(budget, dense)).improvable:
            break
        tree = yield from _tune(goal, dense, search, ruled_out)
        pieces, ruled_out = tree.pieces(), tree.ruled_out
        if np.count_nonzero(pieces.sum(axis=0) > 1) >= _SHRUNK * dense.counted.sum():
            break
    yield from tree.search()


def _tune(
    goal: Goal, dense: Dense, search: DiagonalSearch, ruled_out: float
) -> Generator[float, None, Tree]:
    """Move the diagonal to where the root's bound gains by it. Returns a tree at its root."""
    budget, tree = goal.budget, Tree(goal, dense, search.diagonal, ruled_out)
    yield from tree.solve_root()
    weights = np.ones(len(dense.kept))
    for turn, looseness in enumerate(_LOOSENESS):
        if tree.done or not budget.allows(_step_work(dense)):
            break
        gains = tree.gains()
        weights += (gains / (gains.mean() or 1.0) + _IDLE_WEIGHT - weights) / (turn + 2)
        for _ in range(_STEPS):
            if not _takes_step(budget, dense) or search.improve(weights, looseness) < 1:
                break
        tree = Tree(goal, dense, search.diagonal, ruled_out, tree.solution())
        yield from tree.solve_root()
    return tree


def _step_work(dense: Dense) -> float:
    return STEP_FACTORS * cholesky_work(len(dense.kept))


def _takes_step(budget: Budget, dense: Dense) -> bool:
    if allowed := budget.allows(_step_work(dense)):
        budget.charge(_step_work(dense))
    return allowed


def _diagonal_search(budget: Budget, dense: Dense) -> DiagonalSearch:
    program, size = dense.model.program, len(dense.kept)
    budget.charge(setup_work(len(dense.form.linear)))
    separable = (program.hessian.separable * program.scaling.columns**2)[dense.kept] * dense.worth
    search = DiagonalSearch(np.where(dense.counted, separable.clip(0), 0.0))
    if not lacks_rank(program.hessian, dense.kept[dense.counted]) and _takes_step(budget, dense):
        search.begin(dense.form.matrix[:size, :size], dense.counted)
    return search
