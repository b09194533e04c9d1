"""The plan of a proof by perspective bounds: a quick try, then a better diagonal and a new tree."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from cvxcard.exact.nodes.dense_time import has_time_for_factors
from cvxcard.exact.quadratic.diagonal import STEP_FACTORS, DiagonalSearch, lacks_rank
from cvxcard.exact.quadratic.form import Dense, densify
from cvxcard.exact.quadratic.goal import Goal
from cvxcard.exact.quadratic.tree import Tree
from cvxcard.running.run import Run

_LOOSENESS = (0.3, 0.15, 0.07, 0.03, 0.03)  # by turn; a diagonal at the edge has no room to move
_STEPS = 3  # of Newton's method in a turn, since the weights then change anyway
_IDLE_WEIGHT = 0.15  # a column that the root does not use may matter further down
_SHRUNK = 0.8  # if no more than this share of the columns is left, a larger diagonal may fit
# What making the dense arrays takes, generously. It is not begun if it would overrun the limit.
_SECONDS_PER_SQUARE = 5e-8
_QUICK_TRY = 1e7  # multiplications before a better diagonal is sought, on top of
_TRY_PER_CUBE = 10  # about what that takes, for each column cubed


def search_by_perspective(goal: Goal) -> Iterator[float]:
    """Yields a bound on the optimum after each slice of work, until the tree is done."""
    run, model = goal.run, goal.model
    lower, upper = model.rules.hull(goal.allowed, model.program.lower, model.program.upper)
    if run.seconds_left() < _SECONDS_PER_SQUARE * np.count_nonzero(lower < upper) ** 2:
        return
    if (dense := densify(model, goal.allowed)) is None:
        yield math.inf
        return
    tree = Tree(goal, dense, _diagonal_search(run, dense).diagonal)
    yield from tree.solve_root()
    pieces, ruled_out = tree.pieces(), tree.ruled_out
    yield from tree.search(_QUICK_TRY + _TRY_PER_CUBE * len(dense.kept) ** 3)

    while not tree.done and _has_time(run, dense):
        dense = densify(model, pieces)
        if dense is None or not (search := _diagonal_search(run, dense)).improvable:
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
    run, tree = goal.run, Tree(goal, dense, search.diagonal, ruled_out)
    yield from tree.solve_root()
    weights = np.ones(len(dense.kept))
    for turn, looseness in enumerate(_LOOSENESS):
        if tree.done or not _has_time(run, dense):
            break
        gains = tree.gains()
        weights += (gains / (gains.mean() or 1.0) + _IDLE_WEIGHT - weights) / (turn + 2)
        for _ in range(_STEPS):
            run.check_time()
            if not _has_time(run, dense) or search.improve(weights, looseness) < 1:
                break
        tree = Tree(goal, dense, search.diagonal, ruled_out, tree.solution())
        yield from tree.solve_root()
    return tree


def _has_time(run: Run, dense: Dense) -> bool:
    return has_time_for_factors(run, STEP_FACTORS, len(dense.kept))


def _diagonal_search(run: Run, dense: Dense) -> DiagonalSearch:
    program, size = dense.model.program, len(dense.kept)
    separable = (program.hessian.separable * program.scaling.columns**2)[dense.kept] * dense.worth
    search = DiagonalSearch(np.where(dense.counted, separable.clip(0), 0.0))
    if _has_time(run, dense) and not lacks_rank(program.hessian, dense.kept[dense.counted]):
        search.begin(dense.form.matrix[:size, :size], dense.counted)
    return search
