"""The plan of a proof by perspective bounds: a quick try, then a better diagonal and a new tree."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from cvxcard.exact.quadratic.diagonal import DiagonalSearch
from cvxcard.exact.quadratic.form import Dense, densify
from cvxcard.exact.quadratic.tree import Tree
from cvxcard.running.run import Run

_LOOSENESS = (0.3, 0.15, 0.07, 0.03, 0.03)  # of each turn's diagonal
_STEPS = 3  # of Newton's method, in a turn
_IDLE_WEIGHT = 0.15  # a column that the root does not use may matter further down
_SHRUNK = 0.8  # if no more than this share of the columns is left, a larger diagonal may fit
# What a dense step takes, generously. One that would overrun the time limit is not begun.
_SECONDS_PER_CUBE, _SECONDS_PER_SQUARE = 1.5e-10, 5e-8


def search_by_perspective(run: Run) -> Iterator[float]:
    """Yields a bound on the optimum after each slice of work, until the tree is done."""
    if run.seconds_left() < _SECONDS_PER_SQUARE * run.model.program.size**2:
        return
    if (dense := densify(run.model, run.model.rules.present)) is None:
        yield math.inf
        return
    tree = Tree(run, dense, _diagonal_search(run, dense).diagonal)
    yield from tree.solve_root()
    pieces, ruled_out = tree.pieces(), tree.ruled_out
    yield from tree.search(1e7 + 10 * len(dense.kept) ** 3)  # about the cost of a better diagonal

    while not tree.done and _has_time(run, dense):
        dense = densify(run.model, pieces)
        if dense is None or not (search := _diagonal_search(run, dense)).improvable:
            break
        tree = yield from _tune(run, dense, search, ruled_out)
        pieces, ruled_out = tree.pieces(), tree.ruled_out
        if np.count_nonzero(pieces.sum(axis=0) > 1) >= _SHRUNK * dense.counted.sum():
            break
    yield from tree.search()


def _tune(
    run: Run, dense: Dense, search: DiagonalSearch, ruled_out: float
) -> Generator[float, None, Tree]:
    """Move the diagonal to where the root's bound gains by it. Returns a tree at its root."""
    tree = Tree(run, dense, search.diagonal, ruled_out)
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
        tree = Tree(run, dense, search.diagonal, ruled_out, tree.solution())
        yield from tree.solve_root()
    return tree


def _has_time(run: Run, dense: Dense) -> bool:
    return run.seconds_left() > _SECONDS_PER_CUBE * len(dense.kept) ** 3


def _diagonal_search(run: Run, dense: Dense) -> DiagonalSearch:
    program, size = run.model.program, len(dense.kept)
    separable = (program.hessian.separable * program.scaling.columns**2)[dense.kept] * dense.worth
    search = DiagonalSearch(np.where(dense.counted, separable.clip(0), 0.0))
    if _has_time(run, dense):
        search.begin(dense.form.matrix[:size, :size], dense.counted)
    return search
