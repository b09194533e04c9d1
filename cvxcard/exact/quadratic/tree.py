"""One compiled tree, as Python sees it: slices of work go in, and bounds and points come out.

A tree that outlasts a few slices is shared by two workers. They meet only between slices, which
are counted in multiplications, so the answer is the same on any number of cores.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cvxcard.exact.nodes.leaf import bound_on_support
from cvxcard.exact.nodes.work_limit import Budget
from cvxcard.exact.quadratic.explore import CLOSED, IN_HAND, LEAF, PAUSED, explore, new_workspace
from cvxcard.exact.quadratic.factor import WORK
from cvxcard.exact.quadratic.form import Dense, Form
from cvxcard.exact.quadratic.pool import NODES, new_pool
from cvxcard.model.model import Model
from cvxcard.model.rules import support_key
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.compiled import by_reference
from cvxcard.utilities.threads import in_pair

MULTIPLICATIONS = 5e3  # in a unit of work
_FIRST_SLICE, _SLICE = 1e7, 5e7  # multiplications; the longer takes about ten milliseconds
_CALL_WORK = 100  # in Python, around each slice
_WORTH_SHARING = 8  # open nodes; fewer are soon gone


@dataclass(eq=False)
class Goal:
    """That no support of `allowed` pieces has a cost below the run's cutoff.

    `model` is the run's own, or a relaxation of it with the same rules.
    """

    budget: Budget
    model: Model
    allowed: Bools
    start: tuple[Floats, Floats, Floats]  # z, and the multipliers of the rows and of the limits
    _visited: dict[bytes, float] = field(default_factory=dict)

    def visit(self, support: Ints) -> float:
        """A bound on one support. A better point there is kept."""
        if (key := support_key(support)) not in self._visited:
            self._visited[key] = bound_on_support(self.budget.run, support)
        return self._visited[key]


class _Worker:
    def __init__(self, form: Form, budget: Budget) -> None:
        self.pool, self.space = new_pool(form, budget.work), new_workspace(form)
        self.arguments = by_reference(form), by_reference(self.pool), by_reference(self.space)

    @property
    def work(self) -> int:
        return int(self.space.factor.tally[WORK])

    def explore(self, cutoff: float, work: float) -> int:
        return explore(*self.arguments, cutoff, int(self.work + work))


class Tree:
    """Bounds are in the model's units. `ruled_out` bounds the pieces that `dense` has lost."""

    def __init__(
        self,
        goal: Goal,
        dense: Dense,
        diagonal: Floats,
        ruled_out: float = math.inf,
        start: Floats | None = None,
    ) -> None:
        self._goal, self._dense, self._ruled_out = goal, dense, ruled_out
        self._form = dense.with_diagonal(diagonal)
        self._workers = [first := _Worker(self._form, goal.budget)]
        first.pool.plant(dense.every_cell(), self._scaled_start() if start is None else start)
        self._space = first.space

    @property
    def done(self) -> bool:
        return not any(worker.pool.open_nodes for worker in self._workers)

    @property
    def ruled_out(self) -> float:
        """A bound on everything that is no longer in the tree."""
        closed = min(worker.space.bounds[CLOSED] for worker in self._workers)
        return min(self._ruled_out, closed / self._dense.worth)

    def solve_root(self) -> Iterator[float]:
        while not self._workers[0].pool.tally[NODES] and not self.done:
            yield self._advance(0)

    def search(self, work: float = math.inf) -> Iterator[float]:
        """Yields a bound on the optimum after each slice, until `work` more is done."""
        allowance = self._work() + work
        while not self.done and self._work() < allowance:
            yield self._advance(
                min(max(_FIRST_SLICE, self._work() / 4), _SLICE, allowance - self._work())
            )
            if min(self._work() / 4, allowance - self._work()) > _SLICE:
                self._share_out()

    # The next three speak of the root, right after `solve_root`.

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

    def _work(self) -> int:
        return sum(worker.work for worker in self._workers)

    def _advance(self, work: float) -> float:
        goal, worth, before = self._goal, self._dense.worth, self._work()
        busy = [worker for worker in self._workers if worker.pool.open_nodes]
        jobs = [partial(worker.explore, goal.budget.run.cutoff * worth, work) for worker in busy]
        outcomes = in_pair(*jobs) if len(jobs) == 2 else (jobs[0](),)
        goal.budget.charge((self._work() - before) / MULTIPLICATIONS + _CALL_WORK)
        for worker, outcome in zip(busy, outcomes, strict=True):
            if outcome != PAUSED:
                bound = goal.visit(np.argmax(self._dense.pieces(worker.space.taken), axis=0))
                if outcome == LEAF:
                    bound = max(bound, worker.space.bounds[IN_HAND] / worth)
                    self._ruled_out = min(self._ruled_out, bound)
        return min(self.ruled_out, *(worker.pool.lowest_bound() / worth for worker in busy))

    def _share_out(self) -> None:
        """Give an idle worker half of the other's nodes."""
        busy = [worker for worker in self._workers if worker.pool.open_nodes]
        if len(busy) == 1 and busy[0].pool.open_nodes >= _WORTH_SHARING:
            if len(self._workers) == 1:
                self._workers.append(_Worker(self._form, self._goal.budget))
            (idle,) = (worker for worker in self._workers if worker is not busy[0])
            busy[0].pool.give_half(idle.pool)

    def _scaled_start(self) -> Floats:
        (z, rows, limits), worth = self._goal.start, self._dense.worth
        scaling = self._goal.model.program.scaling
        x = (z / scaling.columns)[self._dense.kept]
        return np.concatenate([x, rows * worth / scaling.rows, limits * worth])
