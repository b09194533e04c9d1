"""A node that screening has made small goes to the compiled tree, if that takes the model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvxcard.exact.dual.bounder import Iterate
from cvxcard.exact.dual.separation import Separation, Split
from cvxcard.exact.nodes.region import Region
from cvxcard.exact.quadratic.exchange import search_exchanged
from cvxcard.exact.quadratic.goal import Goal, Relaxed, whole_model
from cvxcard.exact.quadratic.perspective import search_by_perspective
from cvxcard.exact.quadratic.proof import suits_compiled_tree
from cvxcard.running.run import Run

# Columns and rows. Up to here a compiled node is several times cheaper than one in NumPy.
_COMPACT = 1000


class Handover:
    def __init__(self, run: Run, separation: Separation, splits: Sequence[Split]) -> None:
        self._run, self._separation, self._model = run, separation, run.model
        # There a kink is a column and two rows, outside the perspective, and the bound is weaker.
        kinked = len(separation.lagrangian.kinks) > 0
        self._suits = not kinked and suits_compiled_tree(run.model, math.inf)
        program, multiplied_out = run.model.program, splits[0].hessian.terms
        if self._suits and multiplied_out:
            hessian = replace(program.hessian, terms=multiplied_out)
            program = replace(program, hessian=hessian, units=program.scaling)
            self._model = replace(run.model, program=program)

    def takes(self, region: Region) -> bool:
        if not self._suits:
            return False
        lower, upper = region.bounds()
        return int(np.count_nonzero(lower < upper)) + len(self._model.program.row_lower) <= _COMPACT

    def search(self, region: Region, iterate: Iterate, bound: float) -> Iterator[float]:
        """Yields bounds on the region."""
        run, separation, structure = self._run, self._separation, self._run.model.structure
        z, rows, _ = whole_model(run).start
        if len(rows) == len(separation.rows):  # else some were folded into kinks
            z = z.copy()
            z[: len(separation.rest)] = separation.rest
            z[iterate.columns] += iterate.v
            rows = iterate.y[separation.rows]
        start = Relaxed(z, rows, iterate.y[separation.limits])
        goal = Goal(run, self._model, region.allowed, start)
        if structure and structure.caps:
            return search_exchanged(goal, structure.caps[0], iterate.y[1], bound)
        return search_by_perspective(goal)
