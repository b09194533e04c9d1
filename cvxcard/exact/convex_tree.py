"""Branch and bound for any model: one convex solve at each node, and no big-M.

A node's bound is the convex program on the span of its pieces, plus the prices already certain.
That is weak, so this tree suits small models, and those that nothing else can take.
"""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcard.exact.nodes.leaf import bound_on_support
from cvxcard.exact.nodes.progress import Progress
from cvxcard.exact.nodes.region import Region, whole_region
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.model.solution import Solution
from cvxcard.running.run import Run
from cvxcard.subproblems.support import solve_accurately
from cvxcard.utilities.arrays import Floats, Ints

_NEAR = 1e-6  # in scaled units: this close to a piece, or to a whole number, is on it
_ACCURACY = 1e-7  # of a convex solve's bound, relative to the cost
_MEMORY = 2e8  # bytes of open nodes; beyond it the tree goes depth first


class _Node(NamedTuple):
    bound: float
    order: int
    region: Region
    solved_on: tuple[Floats, Floats] | None  # the bounds of the parent's solve
    solution: Solution | None


class ConvexTree:
    """Takes the node of the lowest bound, and dives from it until a node closes."""

    def __init__(self, run: Run) -> None:
        self._run, self._progress = run, Progress(run)
        model = run.model
        rules, program = model.rules, model.program
        self._sizes = program.scaling.columns[rules.columns]
        self._order = itertools.count(0, -1)
        lower = np.where(model.integer, np.ceil(program.lower - 1e-9), program.lower)
        upper = np.where(model.integer, np.floor(program.upper + 1e-9), program.upper)
        root = replace(whole_region(model), lower=lower, upper=upper)
        self._waiting: list[_Node] = []
        self._diving = [_Node(run.bound, next(self._order), root, None, None)]
        self._closed = math.inf  # the lowest bound of a closed node
        self._room = _MEMORY / (1500 + 40 * program.size + 8 * len(program.row_lower))

    @property
    def is_exhausted(self) -> bool:
        return not self._diving and not self._waiting

    def search(
        self,
        work: float = math.inf,
        until_point: bool = False,
        expected: float = 0,
        nodes: float = math.inf,
    ) -> None:
        """Go on until the outcome is proven, or `work` or `nodes` more have been spent.

        It gives up after the first node if `expected` more like it would take longer than that.
        """
        run = self._run
        before, allowance = run.solver.work, run.solver.work + work
        while not self.is_exhausted and not run.finished:
            if (
                run.solver.work > allowance
                or (nodes := nodes - 1) < 0
                or (until_point and run.best)
            ):
                return
            node = self._diving.pop() if self._diving else heapq.heappop(self._waiting)
            for rank, child in enumerate(self._children(node)):
                if rank and run.best and len(self._waiting) < self._room:
                    heapq.heappush(self._waiting, child)
                else:
                    self._diving.insert(len(self._diving) - rank, child)
            still_open = (other.bound for other in (*self._diving, *self._waiting[:1]))
            self._progress.report(min([self._closed, *still_open]))
            if (run.solver.work - before) * expected > work:
                return
            expected = 0

    def _children(self, node: _Node) -> list[_Node]:
        """Bound a node; then close it, or split it with the likelier part first."""
        run, bound = self._run, node.bound
        if bound >= run.cutoff:
            return self._close(bound)
        if (region := node.region.narrowed()) is None:
            return []
        bounds, price = region.bounds(), region.least_price()
        whole = bounds[0] if run.model.integer.any() else None
        settled = np.array_equal(bounds[0][run.model.integer], bounds[1][run.model.integer])
        if settled and region.allowed.sum() == region.rules.size:
            support = np.argmax(region.allowed, axis=0)
            return self._close(max(bound, bound_on_support(run, support, whole)))

        solution = self._solve(node, bounds)
        bound = max(bound, solution.bound + price)
        if bound >= run.cutoff:
            return self._close(bound)
        z = solution.z if solution.solved else self._some_point(solution, bounds)
        distance = np.where(region.allowed, region.rules.distances(z) / self._sizes, np.inf)
        support = np.argmin(np.where(distance <= _NEAR, 0.0, distance), axis=0)
        distance = distance.min(axis=0)
        fraction = np.where(run.model.integer, np.abs(z - np.rint(z)), 0.0)
        if max(distance.max(initial=0), fraction.max()) <= _NEAR and region.rules.allows(support):
            self._offer(support, z, solution)
            accuracy = _ACCURACY * abs(run.cost) if run.best else 0.0
            if run.unbounded or bound >= min(run.cutoff, run.cost - accuracy):
                return self._close(bound)
        parts = self._split(region, z, support, distance, fraction)
        if not parts:  # only a more accurate solve can still raise the bound
            return self._close(max(bound, solve_accurately(run.solver, *bounds).bound + price))
        return [_Node(bound, next(self._order), part, bounds, solution) for part in parts]

    def _close(self, bound: float) -> list[_Node]:
        self._closed = min(self._closed, bound)
        return []

    def _solve(self, node: _Node, bounds: tuple[Floats, Floats]) -> Solution:
        """Counting a unit often leaves the bounds, and so the solution, as they were."""
        if node.solution and node.solved_on and all(map(np.array_equal, node.solved_on, bounds)):
            return node.solution
        return self._run.solver.solve(*bounds)

    def _some_point(self, solution: Solution, bounds: tuple[Floats, Floats]) -> Floats:
        """A point to branch by, where the solve gave none."""
        origin = np.zeros(len(bounds[0]))
        if solution.status == "unbounded":
            solution = self._run.solver.solve(*bounds, linear=origin)
        return solution.z if solution.solved else np.clip(origin, *bounds)

    def _offer(self, support: Ints, z: Floats, solution: Solution) -> None:
        run = self._run
        if not solution.solved:
            run.offer(support, whole=z)
        elif solution.value + run.model.rules.price(support) < run.cost:
            run.offer(support, solution.guess, z)

    def _split(
        self, region: Region, z: Floats, support: Ints, distance: Floats, fraction: Floats
    ) -> tuple[Region, ...]:
        """Branch on what z gets wrong: a limit, a piece, an integer or a price, in that order."""
        rules = region.rules
        always, sometimes = region.unit_range()
        on, undecided = rules.units_on(support), sometimes & ~always
        load = rules.weights @ (on | always).astype(float)
        over, under = load > rules.most + LIMIT_TOLERANCE, load < rules.least - LIMIT_TOLERANCE
        pull = (over.astype(float) - under) @ rules.weights
        offsets = (z[rules.entries.column] - rules.entries.anchor) / self._sizes[rules.slot]
        size = np.bincount(rules.entries.unit, offsets**2, len(on))

        def by_unit(candidates: np.ndarray) -> tuple[Region, Region]:
            unit = np.argmax(np.where(candidates, size, -1.0), keepdims=True)
            return region.switched(unit, True), region.switched(unit, False)

        if (mending := undecided & np.where(on, pull > 0, pull < 0)).any():
            return by_unit(mending)
        choices = region.allowed.sum(axis=0) > 1
        if (distance * choices).max(initial=0) > _NEAR:
            slot = int(np.argmax(distance * choices))
            return region.split_at_piece(support[slot], slot)
        if fraction.max() > _NEAR:
            column = int(np.argmax(fraction))
            parts = region.split_at_value(column, math.floor(z[column]))
            return parts if z[column] % 1 < 0.5 else parts[::-1]
        if (unpaid := undecided & np.where(on, rules.prices > 0, rules.prices < 0)).any():
            return by_unit(unpaid)
        # Nothing is plainly wrong, so the solve failed or was inexact: split wherever possible.
        if choices.any():
            slot = int(np.argmax(choices))
            return region.split_at_piece(support[slot], slot)
        width = np.where(self._run.model.integer, region.upper - region.lower, 0.0)
        for column in np.flatnonzero((width > 0) & (width < np.inf))[:1]:
            return region.split_at_value(column, region.lower[column] + width[column] // 2)
        return ()
