"""Splits a constraint between its counts and its convex terms, so that the fast engines apply.

First the counts pay the constraint's multiplier as a price. Then a tree narrows the range of their
share: see `within_share`. With proofs at its nodes, the tree is a proof.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxcard.exact.settle import is_tiny, settle
from cvxcard.model.indicators import support_with_indicators
from cvxcard.model.model import Model
from cvxcard.running.relaxation import bound_by_rules, relax
from cvxcard.running.run import Run
from cvxcard.search.charges.shares import (
    Share,
    amounts,
    at_one_share,
    at_prices,
    lightest,
    whole_share,
    within_share,
)
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats, Ints

Follow = Callable[[Run, Any], None]  # `strategies.order.follow`

_PRICED_ROUNDS = 3  # the multiplier has all but settled by then
_NODES = 12  # enough to try each number of large positions under the UCITS rule
_TINY_NODES = 200  # these take a few milliseconds each
_NEAR_COUNT, _NEAR_SHARE = 8, 0.1  # how far from the best point's charge a search looks
_APART = 1e-7  # of the lightest weight: well above a limit's tolerance, and no sum lies between


def search_charged(run: Run, follow: Follow) -> None:
    tree = _Tree(run, follow, proving=False)
    charges, effort = tree.charges, run.options.effort
    worth = tree.relax()
    taken = whole_share(charges).least
    for _ in range(_PRICED_ROUNDS):
        if run.finished or not worth.any():
            break
        before = run.cost
        tree.solve(at_prices(charges, taken, worth))
        if run.best is None or run.cost >= before:
            break
        taken, worth = tree.taken(), tree.worth(run.best)
    if (tiny := is_tiny(at_one_share(run.model), effort)) or run.best is None:
        tree.explore(whole_share(charges), effort * (_TINY_NODES if tiny else 2 * _NODES))
        return
    taken, (least, most) = tree.taken(), whole_share(charges)
    step = lightest(charges)[0]
    reach = step * np.maximum(_NEAR_COUNT, np.rint(_NEAR_SHARE * np.abs(taken) / step))
    near = Share(np.maximum(least, taken - reach), np.minimum(most, taken + reach))
    tree.explore(near, effort * _NODES, is_whole=False)


def prove_charged(run: Run, follow: Follow) -> None:
    tree = _Tree(run, follow, proving=True)
    tree.explore(whole_share(tree.charges), math.inf)


class _Tree:
    def __init__(self, run: Run, follow: Follow, proving: bool) -> None:
        assert run.model.charges is not None
        self._run, self._follow, self._proving = run, follow, proving
        self.charges = run.model.charges
        self._step, self._even = lightest(self.charges)
        # Half of the gap is for the nodes, and half for the width of their shares.
        self._options = replace(run.options, verbose=False, callback=None, gap=run.options.gap / 2)

    def relax(self) -> Floats:
        """Bound the run by the convex part. Returns what room is worth there."""
        side = self._beside(self.charges.inner)
        relaxation = relax(side)
        self._run.raise_bound(side.bound)
        if not relaxation.solved:
            return np.zeros(len(self._step))
        rules = side.model.rules
        self._offer(rules.support_of(relaxation.z, side.model.negligible), relaxation.z)
        return self.worth(Point(rules.rest(), relaxation, relaxation.value))

    def taken(self) -> Floats:
        return self._run.points[0].solution.z[self.charges.columns]

    def worth(self, point: Point) -> Floats:
        """The multipliers of the constraints that hold the charges."""
        program, columns = self.charges.inner.without_smooth_terms, self.charges.columns
        duals = point.solution.row_duals[: len(program.row_lower)]
        worth = -program.pull(duals)[columns]
        if program.cones:
            worth -= (point.solution.cone_duals[: len(program.cone_offset)] @ program.cone_rows)[
                columns
            ]
        worth = np.where(self.charges.equal, worth, np.maximum(worth, 0.0))
        return worth * (np.abs(worth) * self._step > self._run.model.cost_tolerance)

    def solve(self, model: Model) -> Run:
        side = self._beside(model)
        try:
            if not side.finished:
                self._follow(side, "search")
                settle(side)
            if self._proving and not side.finished and side.bound < self._run.cutoff:
                self._follow(side, "proof")
        finally:  # also at the time limit
            if side.best is not None:
                self._offer(side.best.support, side.best.solution.z)
        self._run.record_best()
        self._run.check_time(grace=True)
        return side

    def explore(self, root: Share, nodes: float, is_whole: bool = True) -> None:
        """Best first. Without a proof, a node's best cost stands in for its bound in the order."""
        run, order = self._run, itertools.count()
        waiting: list[Any] = [(-math.inf, next(order), run.bound, root, None)]
        closed = math.inf if is_whole else run.bound  # the lowest bound among what is left behind
        while waiting and nodes > 0 and waiting[0][0] < run.cutoff and not run.finished:
            _, _, bound, share, before = heapq.heappop(waiting)
            side, nodes = self.solve(within_share(self.charges, share)), nodes - 1
            bound, halves = max(bound, min(side.bound, side.cost)), []
            if side.best is not None:
                amount = amounts(self.charges, side.best.support)
                halves = self._halves(share, amount, side.best.solution.z, before)
            for half in halves:
                key = bound if self._proving else side.cost
                heapq.heappush(waiting, (key, next(order), bound, half, amount))
            closed = closed if halves else min(closed, bound)
            run.raise_bound(min([closed, run.cost, *(node[2] for node in waiting)]))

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

    def _offer(self, support: Ints, z: Floats) -> None:
        run = self._run
        if run.best is None:
            run.grant_last_solve()
        whole = np.append(z, np.zeros(run.model.program.size - len(z)))
        support = support_with_indicators(run.model, support)
        if run.model.rules.allows(support):
            run.offer(support, whole=whole)
