"""`algorithm="exact"`: the search's answer, and then the proof that suits the model."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from cvxcard.exact.mip import solve_as_mip
from cvxcard.exact.progress import Progress
from cvxcard.exact.quadratic.form import fits
from cvxcard.exact.quadratic.perspective import search_by_perspective
from cvxcard.exact.quadratic.subsets import is_best_subset, search_subsets
from cvxcard.model.model import Model
from cvxcard.run import Run
from cvxcard.search.auto import Auto
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS, suitable_solvers

_HEAD_START = 20  # slices for leaps and bounds, before the perspective tree joins in


class Exact(Auto):
    name = "exact"

    def _obstacle(self, model: Model) -> str | None:
        if model.sets:
            return "no bound can be proven over a set that is known only by its projection"
        return super()._obstacle(model)

    def _describe(self, model: Model) -> str:
        if fits(model) and is_best_subset(model):
            return "leaps and bounds on the Gram matrix, from the search's answer"
        if fits(model):
            return (
                "branch and bound from the search's answer, where each node is a perspective "
                "relaxation, solved by a compiled active-set method"
            )
        if names := suitable_solvers(model.program, None):
            return f"the mixed-integer rewriting, solved by {names[0]}"
        return "branch and bound with a convex solve at each node, as no MIP solver suits"

    def _run(self, run: Run) -> None:
        if not run.model.integer.any():  # with integers the search is itself the rewriting
            super()._run(run)
        if run.finished:
            return
        if fits(run.model) and run.options.solver not in MIP_SOLVERS:
            prove_quadratic(run)
        else:
            solve_as_mip(run)


def prove_quadratic(run: Run) -> None:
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
