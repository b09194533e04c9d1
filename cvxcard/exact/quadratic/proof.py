"""The proof of a quadratic model: the perspective tree, in a race with leaps and bounds."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from cvxcard.exact.progress import Progress
from cvxcard.exact.quadratic.perspective import search_by_perspective
from cvxcard.exact.quadratic.subsets import is_best_subset, search_subsets
from cvxcard.running.run import Run, Unsuited
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS

_HEAD_START = 20  # slices for leaps and bounds, before the perspective tree joins in


def prove_quadratic(run: Run) -> None:
    if run.options.solver in MIP_SOLVERS:
        raise Unsuited(f"the solver {run.options.solver} was asked for")
    progress = Progress(run)
    progress.report(run.bound)
    bounds = search_by_perspective(run)
    if is_best_subset(run.model):
        bounds = _race(search_subsets(run), bounds)
    for bound in bounds:
        progress.report(bound)
        if run.finished:
            return


def _race(leaps: Iterator[float], perspective: Iterator[float]) -> Iterator[float]:
    """Leaps and bounds nearly always wins, but not against a strong ridge term."""
    yield from itertools.islice(leaps, _HEAD_START)
    for bound in leaps:
        yield bound
        yield from itertools.islice(perspective, 1)
    yield from perspective
