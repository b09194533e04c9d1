"""The best segmentation of a chain, at prices for the jumps and under a limit on them.

A pass finds the best segmentation at given prices. For a limit, a Lagrange multiplier is sought
at which the best one meets the limit exactly, and so is optimal. If there is none, one pass for
each number of jumps settles it, and the multiplier rules out nearly all of their states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cvxcard.exact.chains.functional import Bests, Entrances
from cvxcard.running.run import Unsuited
from cvxcard.utilities.arrays import Bools, Floats, Ints

_BETWEEN_LOOKS = 500_000  # arcs between two looks at the clock: about 20 ms
_FIRST_ROOM = 64  # arcs; the store doubles when it is full
_STRIDE = 3.0  # the factor by which the multiplier moves, until the limit is bracketed
_LONGEST_STRIDE = 1e3  # with far too many jumps it rises faster, but long segments slow a pass
_GAP_SHARES = (0.1, 1.0)  # the optimum is usually near the bound, where far fewer states live
_PASS_ERROR = 1e-11  # of the costs of a pass


class Segmentation(NamedTuple):
    cost: float  # with the prices, but no multiplier
    starts: Ints  # of the segments
    levels: Floats


class Passes:
    """Runs one of the two kernels in short stretches, so that the clock is seen."""

    def __init__(
        self,
        advance: Callable[..., None],
        data: Any,
        shape: tuple[int, int],
        check_time: Callable[[], None],
    ) -> None:
        """`shape` is the number of samples, and of the fields in the kernel's store."""
        self._advance, self._data, self._check_time = advance, data, check_time
        self.length, fields = shape
        self._store = np.empty((2, _FIRST_ROOM, fields))
        self._bests = Bests(
            np.empty(self.length), np.zeros(self.length, np.int64), np.zeros(self.length)
        )

    def run(self, entrances: Entrances, first: int, last: int) -> Bests:
        """The bests from sample `first` on, while any state lives. No `given` follows `last`."""
        place = np.array([first, 0, last])
        while True:
            before = int(place[0])
            self._advance(
                self._data, tuple(entrances), tuple(self._bests), self._store, place, _BETWEEN_LOOKS
            )
            t, count, _ = place.tolist()
            if t == self.length or (count == 0 and t > last):
                break
            if t == before:
                self._store = np.concatenate([self._store, self._store], axis=1)
            self._check_time()
        if not np.all(self._bests.costs[first:t] > -np.inf):
            raise Unsuited("a segment's cost has no lowest point")
        return Bests._make(part[first:t].copy() for part in self._bests)

    def at(self, prices: Floats) -> Bests:
        """One pass over the whole chain, with a price for a jump before each sample."""
        given, ceilings = np.full((2, self.length), np.inf)
        given[0] = 0.0
        return self.run(Entrances(given, prices, ceilings), 0, 0)


def segmentations(
    passes: Passes, prices: Floats, limited: Bools, most: int, early_points: bool
) -> Iterator[Segmentation]:
    """Segmentations with at most `most` of the `limited` jumps, of which the last is optimal.

    There must be one. If `early_points`, rough ones come first.
    """
    free = passes.at(prices)
    floor, many = float(free.costs[-1]), int(limited.sum())
    if many <= most or prices[limited].any():
        found = _traced(free, floor)
        if (many := int(limited[found.starts].sum())) <= most:
            yield found
            return
    # Two points of the curve of cost against jumps, on either side of the limit.
    best, few, dense_cost, bracketed = None, 0, floor, False
    multiplier, is_secant = _first_multiplier(passes, prices, limited, floor), False
    while True:
        bests = passes.at(prices + multiplier * limited)
        found = _traced(bests, 0.0)
        jumps = int(limited[found.starts].sum())
        found = found._replace(cost=bests.costs[-1] - multiplier * jumps)
        if is_secant and best is not None and not few < jumps < many:
            break
        if jumps <= most:
            best, few = found, jumps
            yield best
        else:
            many, dense_cost, bracketed = jumps, found.cost, True
        if best is None:
            if early_points:
                yield from _evenly_spaced(passes, prices, limited, found.starts, most)
            multiplier *= np.clip((jumps / max(most, 1)) ** 2, _STRIDE, _LONGEST_STRIDE)
            continue
        secant = (best.cost - dense_cost) / (many - few)
        if few == most or secant * (many - few) <= _PASS_ERROR * abs(best.cost):
            return
        is_secant = bracketed or secant >= multiplier / _STRIDE
        multiplier = secant if is_secant else multiplier / _STRIDE

    # A state is of use only if it is within the gap of the best way to begin a segment there.
    bound, margin = bests.costs[-1] - multiplier * most, np.abs(bests.costs).max() + multiplier
    entries = np.append(0.0, bests.costs[:-1] + (prices + multiplier * limited)[1:])
    for share in _GAP_SHARES:
        gap = share * max(best.cost - bound, 0.0)
        ceilings = entries + gap + _PASS_ERROR * margin
        exact = _by_layers(passes, prices, limited, most, ceilings, multiplier)
        if exact is not None and exact.cost < best.cost:
            yield (best := exact)
        if best.cost <= bound + gap:
            return


def _first_multiplier(passes: Passes, prices: Floats, limited: Bools, floor: float) -> float:
    """Schwarz's criterion, with the noise measured by the cost of joining samples in pairs."""
    joined = limited & (np.cumsum(limited) % 2 == 1)
    costs = passes.at(np.where(joined, np.inf, prices)).costs
    noise = (costs[-1] - floor) / joined.sum()
    return 2 * math.log(len(prices)) * noise if 0 < noise < np.inf else 1.0


def _evenly_spaced(
    passes: Passes, prices: Floats, limited: Bools, starts: Ints, most: int
) -> Iterator[Segmentation]:
    """The best that evenly chosen ones of these jumps allow, unless the bounds need others."""
    starts, barred = starts[limited[starts]], limited.copy()
    barred[starts[np.arange(1, most + 1) * len(starts) // (most + 1)]] = False
    bests = passes.at(np.where(barred, np.inf, prices))
    if bests.costs[-1] < np.inf:
        yield _traced(bests, bests.costs[-1])


def _traced(bests: Bests, cost: float) -> Segmentation:
    ends = [len(bests.starts) - 1]
    while (start := bests.starts.item(ends[-1])) > 0:
        ends.append(start - 1)
    return Segmentation(cost, bests.starts[ends[::-1]], bests.levels[ends[::-1]])


def _by_layers(
    passes: Passes, prices: Floats, limited: Bools, most: int, ceilings: Floats, multiplier: float
) -> Segmentation | None:
    """Layer k holds the states with k limited jumps, and begins its segments from layer k - 1."""
    length, own_prices = passes.length, np.where(limited, np.inf, prices)
    jump_prices, given = np.where(limited, prices + multiplier, np.inf), np.full(length, np.inf)
    layers: list[tuple[int, Bests]] = []  # each with its first sample
    first, entries = 0, np.zeros(1)
    while len(layers) <= most and len(entries):
        given[first : first + len(entries)] = entries
        bests = passes.run(Entrances(given, own_prices, ceilings), first, first + len(entries) - 1)
        layers.append((first, bests))
        given[first : first + len(entries)] = np.inf
        after = slice(first + 1, first + 1 + len(bests.costs))
        entries = bests.costs[: length - after.start] + jump_prices[after]
        useful = np.flatnonzero(entries < ceilings[after])
        if not len(useful):
            break
        first, entries = after.start + int(useful[0]), entries[useful[0] : useful[-1] + 1]

    ending = [
        (bests.costs[-1] - multiplier * k, k)
        for k, (first, bests) in enumerate(layers)
        if first + len(bests.costs) == length and bests.costs[-1] < np.inf
    ]
    if not ending:
        return None
    (cost, k), end, starts, levels = min(ending), length - 1, [], []
    while end >= 0:
        first, bests = layers[k]
        starts.append(start := int(bests.starts[end - first]))
        levels.append(bests.levels[end - first])
        k, end = k - int(limited[start]), start - 1
    return Segmentation(cost, np.array(starts[::-1]), np.array(levels[::-1]))
