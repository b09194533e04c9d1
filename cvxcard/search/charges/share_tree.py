"""Splits a constraint between its counts and its convex terms, so that the fast engines apply.

First the counts pay the constraint's multiplier as a price, which serves many small fees. For a
few large ones, a tree narrows the range of their share: see `within_share`.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxcard.exact.proving import is_tiny, prove
from cvxcard.model.indicators import support_with_indicators
from cvxcard.model.model import Model
from cvxcard.model.solution import Solution
from cvxcard.running.relaxation import bound_by_rules, relax
from cvxcard.running.run import Run
from cvxcard.search.charges.shares import (
    Share,
    amounts,
    at_prices,
    by_multipliers,
    lightest,
    on_working_set,
    whole_share,
    within_share,
)
from cvxcard.search.starts.relaxed import round_relaxation
from cvxcard.search.starts.vertex import offer_first_point
from cvxcard.utilities.arrays import Floats, padded

Follow = Callable[[Run], None]  # `strategies.pipeline.search`

_PRICED_ROUNDS = 3  # the multiplier has all but settled by then
_NODES = 12  # enough to try each number of large positions under the UCITS rule
_TINY = 12  # counted columns; with so few, branching on them takes fewer solves than the searches
_TINY_WORK = 3e5  # in the solver's units, about a microsecond each
_MANY = 16  # counted units; with more, prices get the share right to within a few of them
_ON_A_WORKING_SET = 0.1  # of the effort: an engine's budget goes by all columns, held or not
_FOR_THE_RELAXATION = 0.5  # of the time limit; the engines can do without it
_WORTHLESS = 1e-6  # of the cost: a count whose room is worth less has no price
_APART = 1e-7  # of the lightest weight: well above a limit's tolerance, and no sum lies between


def search_charged(run: Run, follow: Follow) -> None:
    tree, effort = _Tree(run, follow), run.options.effort
    if tree.charges.inner.rules.size <= _TINY:
        prove(run, effort * _TINY_WORK)
    if run.finished:
        return
    worth, whole = tree.relax(), whole_share(tree.charges)
    taken = whole.least
    for _ in range(_PRICED_ROUNDS):
        if run.finished or not worth.any():
            break
        before = run.cost
        tree.solve(at_prices(tree.charges, taken, worth))
        if run.best is None or run.cost >= before:
            break
        taken, worth = tree.taken(), tree.worth(run.best.solution)
    if run.best is not None and worth.any() and not run.finished:
        run.raise_bound(tree.solve(by_multipliers(tree.charges, worth)).bound)

    shifts = (0, -1, 1) if effort <= 1 else (0, -1, 1, -2, 2, -4, 4)
    if run.best is not None and worth.any() and tree.count() > _MANY:
        tree.search_near(shifts)
    else:
        if tree.has_working_set:  # few entries are then in doubt, so rounding finds the share
            tree.explore(whole, 2 * effort * _NODES, rounding=True)
        if tree.has_working_set and run.best is not None:
            tree.search_near(shifts if effort > 1 else shifts[:1])
        else:
            _Tree(run, follow).explore(whole, effort * _NODES * (1 if run.best else 2))


class _Tree:
    def __init__(self, run: Run, follow: Follow) -> None:
        assert run.model.charges is not None
        self._run, self._follow = run, follow
        self.charges = run.model.charges
        self._step, self._even = lightest(self.charges)
        self._offered: set[bytes] = set()
        # Half of the gap is for the nodes, and half for the width of their shares.
        self._options = replace(run.options, verbose=False, callback=None, gap=run.options.gap / 2)

    def relax(self) -> Floats:
        """Bound the run by the convex part. Returns what room is worth there."""
        side = self._beside(self.charges.inner)
        # With nothing counted the solve is small, and the relaxation can start from it.
        side.offer(side.model.rules.rest())
        if side.best is not None:
            self._offer(side.best.solution.z)
        offer_first_point(self._run)
        with side.solver.hurried(_FOR_THE_RELAXATION):
            relaxation = relax(side)
        self._run.raise_bound(side.bound, certified=True)
        if not relaxation.solved:
            return np.zeros(len(self._step))
        if (
            side.model.rules.distances(relaxation.z).min(axis=0).max()
            <= side.model.negligible.min()
        ):
            self._offer(relaxation.z)
        self.charges = on_working_set(self.charges, relaxation)
        if self.has_working_set:
            self._options = replace(self._options, effort=_ON_A_WORKING_SET * self._options.effort)
        return self.worth(relaxation)

    def count(self) -> int:
        """How many units the best point is charged for."""
        return int(
            np.count_nonzero(self._run.points[0].solution.z[self.charges.inner.program.size :])
        )

    def taken(self) -> Floats:
        return self._run.points[0].solution.z[self.charges.columns]

    def worth(self, solution: Solution) -> Floats:
        """The multipliers of the constraints that hold the charges."""
        program, columns = self.charges.inner.without_smooth_terms, self.charges.columns
        duals = solution.row_duals[: len(program.row_lower)]
        worth = -program.pull(duals)[columns]
        if program.cones:
            worth -= (solution.cone_duals[: len(program.cone_offset)] @ program.cone_rows)[columns]
        worth = np.where(self.charges.equal, worth, np.maximum(worth, 0.0))
        least = _WORTHLESS * abs(solution.value) + self._run.model.cost_tolerance
        return worth * (np.abs(worth) * self._step > least)

    @property
    def has_working_set(self) -> bool:
        return self.charges is not self._run.model.charges

    def search_near(self, shifts: tuple[int, ...]) -> None:
        """Search at the best point's share, moved by each of these numbers of units."""
        for shift in shifts:
            share = np.clip(self.taken() + shift * self._step, *whole_share(self.charges))
            if not self._run.finished:
                self.solve(within_share(self.charges, Share(share, share)))

    def solve(self, model: Model, rounding: bool = False) -> Run:
        side = self._beside(model)
        try:
            if rounding and not side.finished:
                round_relaxation(side)
            elif not side.finished:
                self._follow(side)
                if is_tiny(model):
                    prove(side, 0.0)
        finally:  # also at the time limit
            if side.best is not None:
                self._offer(side.best.solution.z)
        if self.has_working_set:
            side.bound = -math.inf  # it holds only for the working set
        self._run.record_best()
        self._run.check_time(grace=True)
        return side

    def explore(self, root: Share, nodes: float, rounding: bool = False) -> None:
        """Best first. A node's best cost stands in for its bound in the order."""
        run, order = self._run, itertools.count()
        waiting: list[Any] = [(-math.inf, next(order), run.bound, root, None)]
        closed = math.inf  # the lowest bound among what is left behind
        while waiting and nodes > 0 and waiting[0][0] < run.cutoff and not run.finished:
            _, _, bound, share, before = heapq.heappop(waiting)
            side, nodes = self.solve(within_share(self.charges, share), rounding), nodes - 1
            bound, halves = max(bound, min(side.bound, side.cost)), []
            if side.best is not None:
                amount = amounts(self.charges, side.best.support)
                halves = self._halves(share, amount, side.best.solution.z, before)
            for half in halves:
                relaxed = side.relaxation.value if rounding and side.relaxation else side.cost
                heapq.heappush(waiting, (relaxed, next(order), bound, half, amount))
            closed = closed if halves else min(closed, bound)
            run.raise_bound(min([closed, run.cost, *(node[2] for node in waiting)]), certified=True)

    def _halves(self, share: Share, amount: Floats, z: Floats, before: Any) -> list[Share]:
        """Two ranges, in neither of which the room that the point left can miss its amount so."""
        left = z[self.charges.columns]
        left = np.where(self.charges.equal, left, share.least)
        missing = np.where(self.charges.equal, np.abs(amount - left), amount - left) / self._step
        row = int(np.argmax(missing))
        if missing[row] <= 2 * _APART:
            return []
        step, (low, high) = self._step[row], sorted([left[row], amount[row]])
        if self._even[row]:
            start = step * math.ceil((low + high) / 2 / step - _APART / 2)
            end = start - step
        elif before is not None and before[row] == amount[row]:  # halving would find it again
            start = end = amount[row] + _APART * step * (1 if amount[row] == low else -1)
        else:
            start = end = (low + high) / 2
        lower, upper = (Share(share.least.copy(), share.most.copy()) for _ in range(2))
        lower.most[row], upper.least[row] = end, start
        halves = [h for h in (lower, upper) if h.least[row] <= h.most[row] + _APART * step]
        return [Share(least, np.maximum(least, most)) for least, most in halves]

    def _beside(self, model: Model) -> Run:
        run = self._run
        start = run.best.solution.z if run.best else run.neighbour.z if run.neighbour else run.start
        start = None if start is None else start[: model.program.size]
        side = Run(model, self._options, run.started, start, run.choice)
        bound_by_rules(side)
        return side

    def _offer(self, z: Floats) -> None:
        run = self._run
        support = support_with_indicators(run.model, z)
        key = support.tobytes() + np.rint(z[run.model.integer[: len(z)]]).tobytes()
        if key in self._offered or not run.model.rules.allows(support):
            return
        self._offered.add(key)
        if run.best is None:
            run.grant_last_solve()
        run.offer(support, whole=padded(z, run.model.program.size))
