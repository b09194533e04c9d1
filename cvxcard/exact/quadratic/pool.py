"""The open nodes, in arrays of a fixed size: a heap by bound, and a stack for dives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxcard.exact.quadratic.form import Form, Masks
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import inner

MEMORY = 1.25e8  # bytes a pool. When they are used up it goes depth first, which needs few nodes.
_BYTES_A_UNIT = 100  # of work: a pool fills no faster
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

    @property
    def open_nodes(self) -> int:
        return int(self.tally[HEAP] + self.tally[STACK])

    def plant(self, masks: Masks, start: Floats) -> None:
        """Put the root into a new pool."""
        self.masks[0], self.starts[0], self.bounds[0] = masks, start, -np.inf
        self.tally[STACK] = self.tally[USED] = 1

    def give_half(self, empty: Pool) -> None:
        """Move every other waiting node, in the order of their bounds. Sorted, they are a heap."""
        tally, waiting = self.tally, self.heap[: self.tally[HEAP]]
        waiting = waiting[np.argsort(self.bounds[waiting], kind="stable")]
        given, kept = waiting[::2], waiting[1::2]
        count = len(given)
        empty.masks[:count], empty.starts[:count] = self.masks[given], self.starts[given]
        empty.bounds[:count], empty.heap[:count] = self.bounds[given], np.arange(count)
        empty.tally[HEAP], empty.tally[USED], empty.tally[SPARE] = count, count, 0
        empty.tally[NODES] += 1  # so that none is taken for a root
        self.heap[: len(kept)], self.spare[tally[SPARE] : tally[SPARE] + count] = kept, given
        tally[HEAP], tally[SPARE] = len(kept), tally[SPARE] + count


def new_pool(form: Form, work: float) -> Pool:
    """For a tree that has this much work. The system lends the memory only as it is touched."""
    columns, coordinates = len(form.diagonal), len(form.linear) + len(form.limits.most)
    deepest = form.cells.low.size + 2  # each branching rules out a cell
    tally = np.zeros(PAUSES + 1, np.int64)
    tally[ROOM] = min(MEMORY, _BYTES_A_UNIT * work) / (columns + 4 * coordinates + 24)
    size = tally[ROOM] + deepest
    return Pool(
        np.empty((size, columns), np.uint8),
        np.empty((size, coordinates), np.float32),
        np.empty(size),
        np.empty(size, np.int64),
        np.zeros(deepest, np.int64),
        np.empty(size, np.int64),
        tally,
    )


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
