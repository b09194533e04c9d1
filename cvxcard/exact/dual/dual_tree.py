"""Branch and bound on perspective bounds, for models of any size."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.bounder import Bounder, Care, Iterate
from cvxcard.exact.dual.dual_function import Bound
from cvxcard.exact.dual.extraction import with_more_diagonal
from cvxcard.exact.dual.handover import Handover
from cvxcard.exact.dual.separation import written_splits
from cvxcard.exact.nodes.dense_time import relax_in_time
from cvxcard.exact.nodes.leaf import bound_on_support
from cvxcard.exact.nodes.progress import Progress
from cvxcard.exact.nodes.region import Region, whole_region
from cvxcard.model.rounding import nearest_support
from cvxcard.model.rules import support_key
from cvxcard.running.run import Run, Unsuited
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS
from cvxcard.utilities.arrays import Ints

_LARGEST = 1500  # columns in a working set; a Newton step then takes about 0.1 s
# The root's accuracy decides how much is screened for the whole tree.
_AT_THE_ROOT = Care(passes=30, rounds=8, steps=600, largest=_LARGEST, ridge=0.5, accuracy=0.01)
_BELOW_IT = Care(passes=8, rounds=5, steps=100, largest=_LARGEST, ridge=0.0, accuracy=0.4)
_WHOLE = 1e-3  # a share this near to zero or one is not worth a branch
_MEMORY = 2.5e8  # bytes of open nodes; beyond it the tree goes depth first


class _Node(NamedTuple):
    bound: float
    order: int
    region: Region
    start: Iterate | None  # None at the root
    is_for_handover: bool = False


def prove_by_duals(run: Run) -> None:
    """For a model that `has_lagrangian`."""
    if run.options.solver in MIP_SOLVERS:
        raise Unsuited(f"the solver {run.options.solver} was asked for")
    if run.best is None or run.model.structure is None:
        raise Unsuited("there is no point to take multipliers from")
    DualTree(run).search()


class DualTree:
    """Takes the node of the lowest bound. The search's point is nearly always good enough."""

    def __init__(self, run: Run) -> None:
        assert run.model.structure is not None
        splits = [with_more_diagonal(run, split) for split in written_splits(run.model.structure)]
        run.check_time()
        self._run, self._progress, self._bounder = run, Progress(run), Bounder(run, splits)
        if not self._bounder.is_useful:
            raise Unsuited("no diagonal can be taken out of the cost or a cap")
        self._separation = self._bounder.separation
        self._handover = Handover(run, self._separation, splits)
        self._order = itertools.count(0, -1)
        self._waiting: list[_Node] = []
        self._diving = [_Node(run.bound, next(self._order), whole_region(run.model), None)]
        self._closed = math.inf  # the lowest bound of all that was ruled out
        self._visited, self._solved = {support_key(point.support) for point in run.points}, 0

    def search(self) -> None:
        while (self._diving or self._waiting) and not self._run.finished:
            node = self._diving.pop() if self._diving else heapq.heappop(self._waiting)
            for child in self._children(node):
                if len(self._waiting) * _bytes(child) < _MEMORY:
                    heapq.heappush(self._waiting, child)
                else:
                    self._diving.append(child)
            self._report(math.inf)

    def _report(self, in_hand: float) -> None:
        still_open = (other.bound for other in (*self._diving, *self._waiting[:1]))
        self._progress.report(min([self._closed, in_hand, *still_open]))

    def _close(self, bound: float) -> list[_Node]:
        self._closed = min(self._closed, bound)
        return []

    def _children(self, node: _Node) -> list[_Node]:
        run, bounder = self._run, self._bounder
        if node.bound >= run.cutoff:
            return self._close(node.bound)
        if node.is_for_handover and node.start:
            bound = node.bound
            for reached in self._handover.search(node.region, node.start, bound):
                self._report(bound := max(bound, reached))
            return self._close(bound)
        if (region := node.region.narrowed()) is None:
            return []
        choices, care = self._separation.choices(region), _BELOW_IT if node.start else _AT_THE_ROOT
        found, iterate = bounder.bound(
            choices, node.start or bounder.first_iterate(choices, care), care
        )
        bound = max(node.bound, found.value)
        self._solved += 1
        if self._solved.bit_count() == 1 and bound < run.cutoff:  # ever more seldom
            self._round(iterate)
        if node.start is None and bound < run.cutoff:
            self._report(bound)
            if not bounder.converged and found.value < relax_in_time(run):
                raise Unsuited("the perspective bound has stayed below the relaxation's")
        if bound >= run.cutoff:
            return self._close(bound)
        if (region := self._screened(region, found).narrowed()) is None:
            return []
        if self._handover.takes(region):  # in its turn: the tree's bound waits for it
            return [_Node(bound, next(self._order), region, iterate, is_for_handover=True)]
        if not (parts := self._split(region, iterate)):
            return self._close(max(bound, bound_on_support(run, np.argmax(region.allowed, axis=0))))
        return [_Node(bound, next(self._order), part, iterate) for part in parts]

    def _screened(self, region: Region, found: Bound) -> Region:
        """The region less each choice that alone would lift the bound to the cutoff."""
        if found.value == -math.inf:
            return region
        rises, room = found.rises[:, region.rules.columns], self._run.cutoff - found.value
        too_dear, needed = region.allowed & (rises >= room), found.group_rises[:-1] >= room
        least = min(
            rises[too_dear].min(initial=np.inf), found.group_rises[:-1][needed].min(initial=np.inf)
        )
        self._close(max(found.value + least, self._run.cutoff))
        counted = region.counted.copy()
        counted[self._separation.groups[needed]] = True
        return replace(region, allowed=region.allowed & ~too_dear, counted=counted)

    def _split(self, region: Region, iterate: Iterate) -> tuple[Region, ...]:
        """Branch on the group or entry for whose rounding the couplings would charge most."""
        separation, rules = self._separation, region.rules
        problem, counted = separation.lagrangian, rules.columns
        whole = iterate.on(np.arange(problem.size), problem.size)
        on = whole.group_shares
        in_full = whole.z / np.maximum(1 - whole.shares[0], _WHOLE)
        sizes = self._bounder.coupled_curvature * in_full**2
        shares = np.where(region.allowed, whole.shares[:, counted], -1.0)
        choices = separation.choices(region)
        open_groups, open_columns = (
            choices.least_on < choices.most_on,
            region.allowed.sum(axis=0) > 1,
        )
        # A column of a group waits until the group is on.
        open_columns &= ~open_groups[problem.group[counted]]
        if not open_groups.any() and not open_columns.any():
            return ()

        is_open = np.append(open_groups, open_columns)
        sizes = np.append(problem.by_group(sizes), sizes[counted])
        doubt = np.append(np.minimum(on, 1 - on), 1 - shares.max(axis=0))
        if (torn := is_open & (doubt > _WHOLE)).any():
            is_open, sizes = torn, sizes * doubt * (1 - doubt)
        else:
            self._visit(np.argmax(shares, axis=0) * (on[problem.group[counted]] > 0.5))
        chosen = int(np.argmax(np.where(is_open, sizes, -1.0)))
        if chosen < len(on):
            unit = separation.groups[[chosen]]
            return region.switched(unit, False), region.switched(unit, True)
        slot = chosen - len(on)
        # Taking a point away leaves the rest with its full price and count.
        points = np.flatnonzero((shares[:, slot] > 0) & (rules.low[:, slot] == rules.high[:, slot]))
        layer = points[0] if len(points) else np.argmax(shares[:, slot])
        return region.split_at_piece(int(layer), slot)

    def _round(self, iterate: Iterate) -> None:
        """Try the support nearest to a relaxed solution."""
        rules, separation = self._run.model.rules, self._separation
        z, group = separation.rest.copy(), separation.lagrangian.group[iterate.columns]
        z[iterate.columns] += iterate.z * iterate.group_shares[group]
        self._visit(nearest_support(rules, z, self._bounder.stiffness[rules.columns]))

    def _visit(self, support: Ints) -> None:
        if (key := support_key(support)) not in self._visited:
            self._visited.add(key)
            bound_on_support(self._run, support)


def _bytes(node: _Node) -> int:
    arrays = (node.region.allowed, node.region.counted, *(node.start or ()))
    return sum(array.nbytes + 100 for array in arrays)
