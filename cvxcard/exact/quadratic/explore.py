"""The tree's main loop. It runs for a slice of work, or until Python must look at a support."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.exact.quadratic.bound import (
    Node,
    fix_by_score,
    keep_limits,
    lagrangian_bound,
    new_node,
    proves_infeasible,
    set_charges,
)
from cvxcard.exact.quadratic.branching import choose_split, cost_if_feasible
from cvxcard.exact.quadratic.envelope import Graphs, build_envelope, new_graphs
from cvxcard.exact.quadratic.factor import PAUSE, PROXIMITY, WORK, Factor, new_factor
from cvxcard.exact.quadratic.form import Form, Masks
from cvxcard.exact.quadratic.homotopy import Path, follow_path, new_path
from cvxcard.exact.quadratic.last_levels import Table, close_last_levels, new_table
from cvxcard.exact.quadratic.multipliers import set_shares, step_multipliers
from cvxcard.exact.quadratic.pool import HEAP, NODES, PAUSES, STACK, Pool, pop, push
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.compiled import inner, kernel

# Why the kernel returned.
PAUSED, BETTER_POINT, LEAF = range(3)
# The entries of `Workspace.bounds`.
CLOSED, IN_HAND = range(2)

_ROUNDS, _ROOT_ROUNDS = 6, 40  # of steps on the limits' multipliers; children inherit them
_WORTH_A_ROUND = 0.4  # of the shortfall: a smaller promise is left to the children
_WORTH_A_ROOT_ROUND = 1e-4  # what the root rules out is gone from the whole tree
_DIVE = 0.25  # a dive goes on while its bound lies in this lowest share of the gap
_CYCLE, _WHOLE_DIVES = 2048, 256  # nodes: one in eight dives to the end, for better points
_SOLVES = 6  # each shrinks the proximal term's error by orders of magnitude
_DOUBT = 10.0  # times that error's estimate: a node this near to closing is solved again
_NODE_WORK, _COLUMN_WORK = 200, 400  # the bookkeeping of a node and of a round, in multiplications
_LONGEST = 2 * 10**8  # a node that takes more work goes back to the pool, and resumes from there
_PAUSES = 500  # a node that has paused this often may be cycling, and is split
_ASTRAY = 1e6  # a parent's solve that ended this far out is no start
_RUNAWAY = 10.0  # only the multipliers of rows that cannot be met move this far
_SETTLED = 1e-6  # after a step this short, the proximal term's error is negligible


class Workspace(NamedTuple):
    node: Node
    graphs: Graphs
    factor: Factor
    path: Path
    table: Table
    taken: Masks  # the cells of the support that Python is to look at
    bounds: Floats  # the lowest bound of all that was ruled out, and that of the node in hand


def new_workspace(form: Form) -> Workspace:
    size = len(form.linear)
    return Workspace(
        new_node(form),
        new_graphs(form),
        new_factor(size),
        new_path(size),
        new_table(form),
        np.zeros(len(form.diagonal), np.uint8),
        np.array([np.inf, -np.inf]),
    )


@kernel
def explore(form: Form, pool: Pool, space: Workspace, cutoff: float, until: int) -> int:
    """Solve nodes, at least one, until the factor's tally of work passes `until`."""
    node, path, bounds, tally = space.node, space.path, space.bounds, space.factor.tally
    while pool.tally[HEAP] + pool.tally[STACK] > 0:
        place = pop(pool)
        bound = pool.bounds[place]
        tally[WORK] += _NODE_WORK
        if bound < cutoff:
            _load_node(pool, place, node, path.point)
            tally[PAUSE] = tally[WORK] + _LONGEST
            bound = _bound_node(form, space, bound, cutoff, pool.tally[NODES] == 0)
            if bound < cutoff and tally[WORK] > tally[PAUSE] and pool.tally[PAUSES] < _PAUSES:
                _store_node(pool, push(pool, bound, bound < cutoff), node, path.point)
                pool.tally[PAUSES] += 1
                break
            pool.tally[NODES], pool.tally[PAUSES] = pool.tally[NODES] + 1, 0
        bounds[IN_HAND] = bound
        if bound >= cutoff:
            bounds[CLOSED] = min(bounds[CLOSED], bound)
        else:
            column, first = choose_split(form, space.graphs, node, path)
            if column < 0:
                for i in range(len(node.masks)):
                    space.taken[i] = node.masks[i]
                return LEAF
            lowest = pool.bounds[pool.heap[0]] if pool.tally[HEAP] else bound
            diving = not bound > lowest + _DIVE * (cutoff - lowest)
            diving |= pool.tally[NODES] % _CYCLE < _WHOLE_DIVES
            for child in range(2):
                place = push(pool, bound, cutoff == np.inf or (diving and child == 1))
                _store_node(pool, place, node, path.point)
                pool.masks[place, column] = first if child == 1 else node.masks[column] & ~first
            if cost_if_feasible(form, node, path, space.taken) < cutoff:
                return BETTER_POINT
        if tally[WORK] > until:
            break
    return PAUSED


@inner
def _load_node(pool: Pool, place: int, node: Node, point: Floats) -> None:
    for i in range(len(node.masks)):
        node.masks[i] = pool.masks[place, i]
    for i in range(len(point)):
        point[i] = pool.starts[place, i] if abs(pool.starts[place, i]) < _ASTRAY else 0.0
    for r in range(len(node.multipliers)):
        node.multipliers[r] = pool.starts[place, len(point) + r]


@inner
def _store_node(pool: Pool, place: int, node: Node, point: Floats) -> None:
    for i in range(len(node.masks)):
        pool.masks[place, i] = node.masks[i]
    for i in range(len(point)):
        pool.starts[place, i] = point[i]
    for r in range(len(node.multipliers)):
        pool.starts[place, len(point) + r] = node.multipliers[r]


@inner
def _bound_node(form: Form, space: Workspace, bound: float, cutoff: float, root: bool) -> float:
    """Narrow the node in hand and raise its bound, for as long as that may close it."""
    node, graphs, factor, path = space.node, space.graphs, space.factor, space.path
    masks, cells, bounds = node.masks, form.cells, space.bounds
    if not keep_limits(form.limits, masks, node.multipliers):
        return np.inf
    ruled_out, work = close_last_levels(form, masks, path.point, space.table, cutoff)
    bounds[CLOSED] = min(bounds[CLOSED], ruled_out)
    factor.tally[WORK] += work
    for r in range(len(node.radius)):
        node.radius[r] = 0.0
    for _ in range(_ROOT_ROUNDS if root else _ROUNDS):
        if ruled_out < np.inf and not keep_limits(form.limits, masks, node.multipliers):
            return np.inf
        factor.tally[WORK] += _COLUMN_WORK * len(masks)
        set_charges(cells.price, form.limits, node.multipliers, node.charge)
        for i in range(len(masks)):
            d = form.diagonal[i]
            build_envelope(graphs, i, masks[i], d, cells.low, cells.high, node.charge)
        found = _solve_relaxation(form, space, cutoff)
        bound = max(bound, found)
        if bound >= cutoff or factor.tally[WORK] > factor.tally[PAUSE]:
            break
        if found > -np.inf:
            ruled_out = found + fix_by_score(masks, node.score, cutoff - found)
            bounds[CLOSED] = min(bounds[CLOSED], ruled_out)
        shortfall = min(cutoff - found, 1 + abs(bound)) if bound > -np.inf else 1.0
        set_shares(graphs, path, node)
        promise = step_multipliers(form, graphs, factor, path, node, shortfall)
        if not promise > (_WORTH_A_ROOT_ROUND if root else _WORTH_A_ROUND) * shortfall:
            break
    return bound


@inner
def _solve_relaxation(form: Form, space: Workspace, cutoff: float) -> float:
    """The bound for the present envelopes. Solves again where the proximal term may matter."""
    node, path, bound = space.node, space.path, -np.inf
    for _ in range(_SOLVES):
        for r in range(len(node.earlier)):
            node.earlier[r] = path.point[len(node.masks) + r]
        moved = follow_path(
            form.matrix, form.linear, form.diagonal, space.graphs, space.factor, path
        )
        if moved > _RUNAWAY and proves_infeasible(form, node.masks, path.point, node.earlier):
            return np.inf
        bound = lagrangian_bound(form, node, path.point, path.gradient)
        nearly = cutoff - bound < _DOUBT * PROXIMITY * moved
        doubtful = bound == -np.inf or nearly or moved > _RUNAWAY
        if bound >= cutoff or moved < _SETTLED or not doubtful:
            break
    return bound
