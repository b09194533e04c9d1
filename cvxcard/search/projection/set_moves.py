"""The sites next to a site, found through the projections alone.

An entry is pushed until the projection gives way, or dropped to zero. Then come exchanges of one
entry for another, and pairs of the moves that were found. Those are ranked before they are tried.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvxcard.search.projection.landing import Landing, Site
from cvxcard.search.projection.set_screen import Screen
from cvxcard.sets.guarded import listed_neighbours
from cvxcard.utilities.arrays import Floats, Ints

_RUNG = 2.5  # between pushes: below 3, so that one of them moves an entry by just one level
_FARTHEST, _SHORTEST = 8.0, 1e-5  # pushes, as shares of a large entry
_PUSHED = 40  # entries that may grow, and as many that may shrink: those with the best slopes
_LISTED = 2000  # of a set's own neighbours; of a longer list the start would be a biased sample
_EXCHANGES = 30  # that are tried, as free entries blur their ranking
_PAIRED, _PAIRS = 100, 12  # the best moves that are paired up, and the best pairs that are tried


class _Push(NamedTuple):
    column: int
    force: float  # what is added to the entry before the projection
    change: float  # by how much it then moves


class Moves:
    def __init__(self, landing: Landing, screen: Screen, judge: Callable[[Site], Site]) -> None:
        """`judge` fills in a new site's cost, or returns the site that is known by its key."""
        self._landing, self._screen, self._judge = landing, screen, judge
        self._ruled = np.flatnonzero(landing.reach)
        self._counted = np.isin(np.arange(len(landing.reach)), landing.model.rules.columns)
        self._strides: dict[tuple[int, float], float] = {}  # the last push that was just enough

    def around(self, site: Site, price: float) -> list[Site]:
        """`price` is what a unit of violation costs, in the ranking."""
        landing, z, found = self._landing, site.z, {site.key: site}

        def visit(trial: Floats) -> Site:
            landed = landing.site(trial, z)
            if landed.key not in found:
                found[landed.key] = self._judge(landed)
            return found[landed.key]

        landing.shake()
        free = site.lower < site.upper
        slope = self._screen.slope(z, free & (landing.least < z) & (z < landing.most))
        listed = self._listed(site, price, visit)
        growing, shrinking = self._pushes(site, slope, self._ruled[~listed[self._ruled]], visit)
        if growing and shrinking:
            first, second = self._as_rows(growing), self._as_rows(shrinking)
            merit = self._screen.foresee(z, first, second, 0.0 if free.any() else price)
            merit[np.equal.outer(*([p.column for p in ps] for ps in (growing, shrinking)))] = np.inf
            for a, b in _best(merit, _EXCHANGES):
                trial = z.copy()
                for push in (growing[a], shrinking[b]):
                    trial[push.column] += push.force
                visit(trial)
        if len(found) > 2 and landing.flat:
            for trial in self._pairs(site, list(found.values())[1:], price):
                visit(trial)
        return list(found.values())[1:]

    def _pairs(self, site: Site, others: list[Site], price: float) -> Iterator[Floats]:
        """Two moves go together if they change different entries of the piece."""
        others = sorted(others, key=lambda other: other.merit(price))[:_PAIRED]
        moves = np.array([other.z - site.z for other in others])
        merit = self._screen.foresee(site.z, moves, moves, price)
        changed = np.array([(o.lower != site.lower) | (o.upper != site.upper) for o in others])
        merit[(changed.astype(float) @ changed.T > 0) | np.tri(len(others), dtype=bool)] = np.inf
        for a, b in _best(merit, _PAIRS):
            ends = np.where(changed[a], others[a].z, others[b].z)
            yield np.where(changed[a] | changed[b], ends, site.z + moves[a] + moves[b])

    def _as_rows(self, pushes: list[_Push]) -> Floats:
        rows = np.zeros((len(pushes), len(self._counted)))
        for row, push in zip(rows, pushes, strict=True):
            row[push.column] = push.change
        return rows

    def _listed(self, site: Site, price: float, visit: Callable[[Floats], Site]) -> np.ndarray:
        """Visit the best of the sets' own neighbours. Returns the columns that they cover."""
        covered, z = np.zeros(len(site.z), bool), site.z
        for columns, the_set in self._landing.model.sets:
            most = min(_LISTED, _LISTED**2 // len(z))
            if (points := listed_neighbours(the_set, z[columns], most)) is None:
                continue
            covered[columns] = len(points) < most
            moves = np.zeros((len(points), len(z)))
            moves[:, columns.ravel()] = points - z[columns.ravel()]
            merit = self._screen.foresee(z, moves, np.zeros((1, len(z))), price)
            for a, _ in _best(merit, _PAIRED):
                visit(z + moves[a])
        return covered & ~self._counted  # an exchange under a limit is not the set's to list

    def _pushes(
        self, site: Site, slope: Floats, columns: Ints, visit: Callable[[Floats], Site]
    ) -> tuple[list[_Push], list[_Push]]:
        """Try single entries. Returns the pushes that made one grow, and those that shrank one."""
        landing, z, curve = self._landing, site.z, self._screen.diagonal
        offset = np.where(np.abs(z - landing.zero) > landing.visible, z - landing.zero, 0.0)
        stuck = landing.stepped[columns] | (offset[columns] == 0)
        column, way = np.tile(columns[stuck], 2), np.repeat([1.0, -1.0], np.count_nonzero(stuck))
        room = np.where(way > 0, (landing.most - z)[column], (z - landing.least)[column])
        order = np.argsort(way * slope[column] / np.sqrt(curve[column]), kind="stable")
        order = order[room[order] > landing.visible[column[order]]]
        grows = way[order] * offset[column[order]] >= 0

        pushes, freed = [], set()
        for k in np.append(order[grows][: 2 * _PUSHED], order[~grows][:_PUSHED]):
            if column[k] not in freed and (push := self._push(site, column[k], way[k], visit)):
                pushes.append(push)
                if not landing.stepped[column[k]]:  # its sign is then the solve's to choose
                    freed.add(column[k])

        # An entry is dropped if that makes room for another, or saves a price.
        held = columns[(offset[columns] != 0) & (self._counted | ~landing.stepped)[columns]]
        if not pushes and not landing.model.rules.size:
            held = held[:0]
        loss = offset[held] * (curve[held] * offset[held] / 2 - slope[held])
        for j in held[np.argsort(loss, kind="stable")[:_PUSHED]]:
            pushes.append(_Push(j, -offset[j], -offset[j]))
            visit(np.where(np.arange(len(z)) == j, landing.zero, z))
        return (
            [push for push in pushes if push.force * offset[push.column] >= 0],
            [push for push in pushes if push.force * offset[push.column] < 0],
        )

    def _push(
        self, site: Site, column: int, way: float, visit: Callable[[Floats], Site]
    ) -> _Push | None:
        """A push that is just enough to move the entry to another piece; None if none does."""
        landing, z = self._landing, site.z
        reach = max(landing.reach[column], np.abs(z[self._ruled]).max())

        def outcome(stride: float) -> _Push | None:
            trial = z.copy()
            trial[column] += way * stride
            other = visit(trial)
            ends = [(at.lower[column], at.upper[column], at.z[column] == 0) for at in (site, other)]
            moved = other is not site and ends[0] != ends[1]
            return _Push(column, way * stride, other.z[column] - z[column]) if moved else None

        stride = self._strides.get((column, way), landing.reach[column])
        if (push := outcome(stride)) is None:
            if (farthest := outcome(_FARTHEST * reach)) is None:
                return None
            while push is None:
                stride *= _RUNG
                push = outcome(stride) if stride < _FARTHEST * reach else farthest
        elif landing.stepped[column]:
            while stride > _SHORTEST * reach and (shorter := outcome(stride / _RUNG)):
                stride, push = stride / _RUNG, shorter
        self._strides[column, way] = stride
        return push


def _best(merit: Floats, count: int) -> Iterator[tuple[int, int]]:
    """The places of the least finite entries of a matrix, in order."""
    for place in np.argsort(merit, axis=None, kind="stable")[:count]:
        if np.isfinite(merit.flat[place]):
            yield divmod(int(place), merit.shape[1])
