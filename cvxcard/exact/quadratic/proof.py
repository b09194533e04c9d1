"""The proof of a quadratic model: the perspective tree, in a race with leaps and bounds."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from cvxcard.exact.nodes.dense_time import relax_in_time
from cvxcard.exact.nodes.progress import Progress
from cvxcard.exact.quadratic.exchange import can_exchange, exchanged, search_exchanged
from cvxcard.exact.quadratic.form import LARGEST, fits
from cvxcard.exact.quadratic.goal import whole_model
from cvxcard.exact.quadratic.perspective import search_by_perspective
from cvxcard.exact.quadratic.subsets import is_best_subset, search_subsets
from cvxcard.model.model import Model
from cvxcard.running.run import Run, Unsuited
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS

_HEAD_START = 20  # slices for leaps and bounds, before the perspective tree joins in
_SMALL = 400  # columns and rows: the compiled tree solves such a root sooner than NumPy does


def is_small_quadratic(model: Model) -> bool:
    return fits(model, _SMALL)


def suits_compiled_tree(model: Model, largest: float = LARGEST) -> bool:
    if can_exchange(model) and model.structure:
        return fits(exchanged(model, model.structure.caps[0], 0.0), largest)
    return fits(model, largest)


def prove_quadratic(run: Run) -> None:
    model = run.model
    if run.options.solver in MIP_SOLVERS:
        raise Unsuited(f"the solver {run.options.solver} was asked for")
    if model.program.cones and run.best is None:
        raise Unsuited("there is no point whose cost could be the target")
    progress = Progress(run)
    if not is_small_quadratic(model):
        relax_in_time(run)  # the root may take far longer
    progress.report(run.bound)
    if model.program.cones and model.structure:
        bounds = search_exchanged(whole_model(run), model.structure.caps[0], 0.0, run.bound)
    else:
        bounds = search_by_perspective(whole_model(run))
    if not model.program.cones and is_best_subset(model):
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
