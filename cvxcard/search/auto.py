"""`algorithm="auto"`: cheap starts, then the support search, then whatever proof comes cheap."""

from __future__ import annotations

from cvxcard.algorithms.base import Algorithm
from cvxcard.exact.mip import solve_as_mip
from cvxcard.exact.separable import is_separable, solve_separable
from cvxcard.exact.settle import settle
from cvxcard.model.model import Model
from cvxcard.run import Run
from cvxcard.search.paths import is_tuned
from cvxcard.search.plan import refine
from cvxcard.search.starts import rounded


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
        if is_separable(model):
            return "hard thresholding, which is exact since nothing couples the entries"
        if is_tuned(model):
            return "the tuned path: a swap search that solves each support by updating the last"
        return "the general path: a swap search on a quadratic model, judged by the convex solver"

    def _run(self, run: Run) -> None:
        if run.model.integer.any():
            solve_as_mip(run)
            return
        if is_separable(run.model):
            solve_separable(run)
        if not run.finished:
            refine(run)
        settle(run)
        run.record_best()

    def _salvage(self, run: Run) -> None:
        if run.best is None and not run.model.sets and not run.model.integer.any():
            z = run.model.program.scaling.columns  # it rounds to some full support
            if run.relaxation is not None and len(run.relaxation.z):
                z = run.relaxation.z
            run.offer(rounded(run.model, z))
