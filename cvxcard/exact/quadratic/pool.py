"""The open nodes, in arrays of a fixed size: a heap by bound, and a stack for dives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxcard.exact.quadratic.form import Form, Masks
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner

MEMORY = 2.5e8  # bytes. When they are used up the tree goes depth first, which needs few nodes.
HEAP, STACK, SPARE, USED, ROOM, NODES, PAUSES = range(7)


class Pool(NamedTuple):
    masks: Masks
    starts: NDArray[np.float32]  # the parent's point, then its multipliers
    bounds: Floats
    heap: Ints
    stack: Ints
    spare: Ints  # places that were used and are free again
    # The lengths of those three; places ever used; the heap's room; nodes solved; pauses in the
    # node in hand.
    tally: Ints

    def lowest_bound(self) -> float:
        places = np.append(self.heap[: min(self.tally[HEAP], 1)], self.stack[: self.tally[STACK]])
        return float(self.bounds[places].min(initial=np.inf))

    def is_empty(self) -> bool:
        return not self.tally[HEAP] and not self.tally[STACK]


def new_pool(form: Form, masks: Masks, start: Floats) -> Pool:
    """A pool that holds the root. The system lends the memory only as it is touched."""
    deepest = form.cells.low.size + 2  # each branching rules out a cell
    room = int(MEMORY / (len(masks) + 4 * len(start) + 24))
    size = room + deepest
    pool = Pool(
        np.empty((size, len(masks)), np.uint8),
        np.empty((size, len(start)), np.float32),
        np.empty(size),
        np.empty(size, np.int64),
        np.zeros(deepest, np.int64),
        np.empty(size, np.int64),
        np.array([0, 1, 0, 1, room, 0, 0], np.int64),
    )
    pool.masks[0], pool.starts[0], pool.bounds[0] = masks, start, -np.inf
    return pool


@inner
def push(pool: Pool, bound: float, diving: bool) -> int:
    """Add a node, and return the place for its masks and its start."""
    tally, heap = pool.tally, pool.heap
    if tally[SPARE]:
        tally[SPARE] -= 1
        place = pool.spare[tally[SPARE]]
    else:
        place = tally[USED]
        tally[USED] += 1
    pool.bounds[place] = bound
    if diving or tally[HEAP] >= tally[ROOM]:
        pool.stack[tally[STACK]] = place
        tally[STACK] += 1
        return place
    at = tally[HEAP]
    tally[HEAP] += 1
    while at > 0 and pool.bounds[heap[(at - 1) >> 1]] > bound:
        heap[at], at = heap[(at - 1) >> 1], (at - 1) >> 1
    heap[at] = place
    return place


@inner
def pop(pool: Pool) -> int:
    """Remove the next node. Its place keeps its contents until the next push."""
    tally, heap, bounds = pool.tally, pool.heap, pool.bounds
    if tally[STACK]:
        tally[STACK] -= 1
        place = pool.stack[tally[STACK]]
    else:
        tally[HEAP] -= 1
        place, last, at = heap[0], heap[tally[HEAP]], 0
        while 2 * at + 1 < tally[HEAP]:
            child = 2 * at + 1
            if child + 1 < tally[HEAP] and bounds[heap[child + 1]] < bounds[heap[child]]:
                child += 1
            if bounds[heap[child]] >= bounds[last]:
                break
            heap[at], at = heap[child], child
        heap[at] = last
    pool.spare[tally[SPARE]] = place
    tally[SPARE] += 1
    return place
