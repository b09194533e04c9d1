"""`auto` and `exact`: a search, whatever proof comes cheap, and for `exact` a full proof."""

from __future__ import annotations

import math

from cvxcard.exact.proving import describe_proof, prove
from cvxcard.model.model import Model
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.run import Run
from cvxcard.search.starts.first_supports import support_near
from cvxcard.strategies.pipeline import describe, search


class Auto(Algorithm):
    name = "auto"

    def _obstacle(self, model: Model) -> str | None:
        if model.sets and model.integer.any():
            return "a set known only by its projection does not combine with integer variables"
        return None

    def _describe(self, model: Model) -> str:
        return describe(model)

    def _run(self, run: Run) -> None:
        search(run)
        _prove(run, run.work)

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
        return describe_proof(model)

    def _run(self, run: Run) -> None:
        search(run)
        _prove(run, math.inf)


def _prove(run: Run, work: float) -> None:
    searched = run.best
    prove(run, work)
    run.record_best()
    if run.best is not None:
        run.log.line(
            f"Best point found by: {run.found_by if run.best is searched else 'the tree'}."
        )
