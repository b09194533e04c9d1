"""One compiled tree, as Python sees it: slices of work go in, and bounds and points come out."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cvxcard.exact.leaf import bound_on_support
from cvxcard.exact.quadratic.compiling import compile_in_time
from cvxcard.exact.quadratic.explore import CLOSED, IN_HAND, LEAF, PAUSED, explore, new_workspace
from cvxcard.exact.quadratic.factor import WORK
from cvxcard.exact.quadratic.form import Dense
from cvxcard.exact.quadratic.pool import NODES, new_pool
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Bools, Floats
from cvxcard.utilities.references import by_reference

_SLICE = 5e7  # multiplications, or about ten milliseconds


class Tree:
    """Bounds are in the model's units. `ruled_out` bounds the pieces that `dense` has lost."""

    def __init__(
        self,
        run: Run,
        dense: Dense,
        diagonal: Floats,
        ruled_out: float = math.inf,
        start: Floats | None = None,
    ) -> None:
        self._run, self._dense, self._ruled_out = run, dense, ruled_out
        self._form = dense.with_diagonal(diagonal)
        self._space = new_workspace(self._form)
        start = self._from_best_point() if start is None else start
        self._pool = new_pool(self._form, dense.every_cell(), start)

    @property
    def done(self) -> bool:
        return self._pool.is_empty()

    @property
    def ruled_out(self) -> float:
        """A bound on everything that is no longer in the tree."""
        return min(self._ruled_out, self._space.bounds[CLOSED] / self._dense.worth)

    def solve_root(self) -> Iterator[float]:
        while not self._pool.tally[NODES] and not self.done:
            yield self._advance(0)

    def search(self, work: float = math.inf) -> Iterator[float]:
        """Yields a bound on the optimum after each slice, until `work` more is done."""
        tally = self._space.factor.tally
        allowance = tally[WORK] + work
        while not self.done and tally[WORK] < allowance:
            yield self._advance(min(_SLICE, allowance - tally[WORK]))

    # The next three speak of the node solved last.

    def pieces(self) -> Bools:
        return self._dense.pieces(self._space.node.masks)

    def solution(self) -> Floats:
        return np.append(self._space.path.point, self._space.node.multipliers)

    def gains(self) -> Floats:
        """The slope of the bound in each entry of the diagonal."""
        graphs, path, every = self._space.graphs, self._space.path, np.arange(len(self._dense.kept))
        x, edge = path.point[every], path.edge[every]
        bridging = graphs.left[every, edge] != graphs.right[every, edge]
        a, b = (np.where(bridging, graphs.value[every, edge + end], x) for end in (0, 1))
        return (x - a) * (b - x) / 2

    def _advance(self, work: float) -> float:
        run, worth, space = self._run, self._dense.worth, self._space
        until = int(space.factor.tally[WORK] + work)
        arguments = (
            by_reference(self._form),
            by_reference(self._pool),
            by_reference(space),
            run.cutoff * worth,
            until,
        )
        compile_in_time(run, explore, arguments)
        if (outcome := explore(*arguments)) != PAUSED:
            bound = bound_on_support(run, np.argmax(self._dense.pieces(space.taken), axis=0))
            if outcome == LEAF:
                self._ruled_out = min(self._ruled_out, max(bound, space.bounds[IN_HAND] / worth))
        return min(self.ruled_out, self._pool.lowest_bound() / worth)

    def _from_best_point(self) -> Floats:
        form, best, scaling = self._form, self._run.best, self._run.model.program.scaling
        if best is None:
            return np.zeros(len(form.linear) + len(form.limits.most))
        x = (best.solution.z / scaling.columns)[self._dense.kept]
        y = -best.solution.row_duals * self._dense.worth / scaling.rows
        return np.concatenate([x, y, np.zeros(len(form.limits.most))])
