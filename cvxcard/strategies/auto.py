"""`auto` and `exact`: a search, whatever proof comes cheap, and for `exact` a full proof."""

from __future__ import annotations

from cvxcard.exact.dual.quick_bound import bound_by_perspective
from cvxcard.exact.settle import settle
from cvxcard.model.model import Model
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.run import Run
from cvxcard.search.factors.factor_search import has_factors
from cvxcard.search.walks.first_supports import support_near
from cvxcard.strategies.order import follow, serving


class Auto(Algorithm):
    name = "auto"

    def _obstacle(self, model: Model) -> str | None:
        if model.sets and model.integer.any():
            return "a set known only by its projection does not combine with integer variables"
        return None

    def _describe(self, model: Model) -> str:
        return next(serving(model, "search")).description

    def _run(self, run: Run) -> None:
        follow(run, "search")
        if not has_factors(run.model):  # that search starts from this bound
            bound_by_perspective(run)
        settle(run)
        run.record_best()

    def _salvage(self, run: Run) -> None:
        if run.best is None and not run.model.sets and not run.model.integer.any():
            z = run.model.program.scaling.columns  # it rounds to some full support
            if run.relaxation is not None and len(run.relaxation.z):
                z = run.relaxation.z
            run.offer(support_near(run.model, z))


class Exact(Auto):
    name = "exact"

    def _obstacle(self, model: Model) -> str | None:
        if model.sets:
            return "no bound can be proven over a set that is known only by its projection"
        return super()._obstacle(model)

    def _describe(self, model: Model) -> str:
        return next(serving(model, "proof")).description

    def _run(self, run: Run) -> None:
        super()._run(run)
        if not run.finished:
            follow(run, "proof")
