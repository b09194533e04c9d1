"""What a compiled tree is asked to prove."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxcard.exact.nodes.leaf import bound_on_support
from cvxcard.model.model import Model
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Bools, Floats, Ints


class Relaxed(NamedTuple):
    """Roughly the root's solution. Multipliers are positive at upper sides."""

    z: Floats
    rows: Floats
    limits: Floats


@dataclass(eq=False)
class Goal:
    """That no support of `allowed` pieces has a cost in `model` below the cutoff."""

    run: Run
    model: Model
    allowed: Bools
    start: Relaxed

    @property
    def cutoff(self) -> float:
        return self.run.cutoff

    def visit(self, support: Ints) -> float:
        """A bound on one support. A better point there is kept."""
        return bound_on_support(self.run, support)


def whole_model(run: Run) -> Goal:
    model, best = run.model, run.best
    z, rows = np.zeros(model.program.size), np.zeros(len(model.program.row_lower))
    if best is not None and len(best.solution.row_duals) == len(rows):
        z, rows = best.solution.z, -best.solution.row_duals
    return Goal(run, model, model.rules.present, Relaxed(z, rows, np.zeros(len(model.rules.most))))
