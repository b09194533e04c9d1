"""Removes entries in earnest, where a big-M relaxation says nothing on which ones must stay.

A binary's relaxed value y is its entry's size over M. Pricing it at 1 / (y + softening) is
reweighted l1 (Candes, Wakin and Boyd, "Enhancing Sparsity by Reweighted l1 Minimization"). The
smallest entries are then forced out one by one. A kick bars one entry and lets the relaxation
choose others, and the search moves on among supports of equal cost, or nearly so.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.utilities.arrays import Bools, Floats

_BROAD = 0.2  # softening, of the largest entry: it lets a fresh start change its mind
_SHARP = 0.05  # softening, of the median entry: it drives the small entries of a support out
_REWEIGHTINGS = 5  # most descents have settled by then
_REFUSALS = 2  # thinning ends once this many of the smallest entries have had to stay
_NEARLY = 1.1  # a support up to this factor larger than the present one is still thinned
_BAR = 1e3  # times an entry's weight
_NOISE = 0.5  # of the weights' logarithms in a kick
_RESTART_TURN = 20  # so often a kick forgets the support, as one may hide the planted answer
_UPHILL = 0.3  # the chance of moving on to a support with one entry more than the best
_FAR_WORSE = 1.5  # times the entries; a support whose kicks all end there stands alone
_LONELY_KICKS = 4  # so many in a row end the search
_PATIENCE = 300  # kicks without a gain


class _Sparse(NamedTuple):
    score: tuple[float, float]  # by how much the limits are broken, and the cost
    z: Floats
    sizes: Floats  # the binaries' relaxed values

    @property
    def on(self) -> Bools:
        return self.sizes > WHOLE


class Thinning:
    def __init__(self, milp: Milp) -> None:
        self._milp, self._run = milp, milp.run
        rewriting, rules = milp.rewriting, milp.run.model.rules
        self._binaries = slice(milp.run.model.program.size, rewriting.program.size)
        self._prices = milp.program.linear[self._binaries].clip(min=0)
        self._linear = milp.program.linear.copy()
        if not self._prices.any():  # then only a first point is sought, at any cost
            self._linear[:] = 0.0
        limited = np.isfinite(rules.most).astype(float) @ rules.weights > 0
        counted = np.zeros(milp.program.size)
        is_limited = np.bincount(rules.slot, limited[rules.entries.unit], rules.size) > 0
        counted[rewriting.binary] = is_limited[rewriting.slot]
        counted[self._binaries.stop - len(rewriting.groups) :][: len(rewriting.groups)] = limited[
            rewriting.groups
        ]
        typical = self._prices.max(initial=0) or 1 / milp.program.scaling.cost
        self._burden = self._prices + typical * counted[self._binaries] * (self._prices == 0)

    def search(self, work: float) -> None:
        """Descend and kick until the work is spent; without prices, until there is a point."""
        milp, run = self._milp, self._run
        allowance = milp.work + work
        if (current := self._descend(np.ones(len(self._burden)), _broadly)) is None:
            return
        current, idle, lonely = self._thin(current), 0, 0
        best = current.score
        while milp.work < allowance and current.on.any() and not self._is_done():
            if idle >= _PATIENCE * run.options.effort or (
                run.best and lonely >= _LONELY_KICKS * run.options.effort
            ):
                return
            idle += 1
            found = self._kick(current, idle)
            if found is None:
                continue
            lonely = lonely + 1 if found.on.sum() >= _FAR_WORSE * current.on.sum() else 0
            if found.on.sum() <= _NEARLY * current.on.sum() + 1:
                found = self._thin(found)
            if found.score < best:
                best, idle = found.score, 0
            one_more = (best[0], best[1] + self._prices.max(initial=0))
            if found.score <= current.score or (
                found.score <= one_more and run.rng.random() < _UPHILL
            ):
                current = found

    def _is_done(self) -> bool:
        return self._run.finished or (self._run.best is not None and not self._prices.any())

    def _kick(self, current: _Sparse, turn: int) -> _Sparse | None:
        rng, on, count = self._run.rng, np.flatnonzero(current.on), len(current.on)
        if turn % _RESTART_TURN == 0 or self._is_any_vertex(current):
            return self._descend(_broadly(current.sizes.max() * rng.random(count) ** 2), _broadly)
        odds, barred = current.sizes[on] ** -0.5, np.zeros(count, bool)  # small ones go likelier
        barred[rng.choice(on, p=odds / odds.sum())] = True
        noise = np.where(current.on, 1.0, rng.lognormal(0, _NOISE, count))
        return self._descend(noise * _sharply(current.sizes), _sharply, barred)

    def _is_any_vertex(self, found: _Sparse) -> bool:
        """With an entry for each row, a support is no better than its neighbours, and no guide."""
        return found.on.sum() == len(self._run.model.program.row_lower)

    def _descend(
        self, weights: Floats, reweight: Callable[[Floats], Floats], barred: Bools | bool = False
    ) -> _Sparse | None:
        found = None
        for _ in range(_REWEIGHTINGS):
            before, found = found, self._solve(weights, barred)
            if found is None:
                return before
            if not found.on.any() or (before and np.array_equal(before.on, found.on)):
                break
            weights = reweight(found.sizes)
        return found

    def _thin(self, found: _Sparse) -> _Sparse:
        staying, refusals = self._burden == 0, _REFUSALS * self._is_any_vertex(found)
        while refusals < _REFUSALS and (found.on & ~staying).any() and not self._is_done():
            smallest, barred = (
                np.argmin(np.where(found.on & ~staying, found.sizes, np.inf)),
                ~found.on,
            )
            barred[smallest] = staying[smallest] = True
            thinner = self._solve(_sharply(found.sizes), barred)
            if thinner is not None and thinner.score < found.score:
                found = thinner
            else:
                refusals += 1
        return found

    def _solve(self, weights: Floats, barred: Bools | bool) -> _Sparse | None:
        """The relaxation at these weights. A point that beats the run's is offered to it."""
        milp, run, rules = self._milp, self._run, self._run.model.rules
        run.check_time(grace=True)
        # A bar is a high price, as proving a bound infeasible can take the solver far longer.
        linear = self._linear.copy()
        linear[self._binaries] = self._burden * weights * np.where(barred, _BAR, 1.0)
        # Only the ratios matter, and the solver's tolerances suit costs of the program's size.
        solution = milp.relaxed.solve(linear=linear / np.median(weights))
        if not solution.solved:
            return None
        z, sizes = milp.rounded(solution.z), solution.z[self._binaries]
        load = rules.load(milp.rewriting.support(z))
        excess, cost = float((load - rules.most).clip(min=0).sum()), float(self._linear @ z)
        if excess <= WHOLE and milp.beats_best(z):
            milp.offer(z)
        return _Sparse((excess, cost), z, sizes)


def _broadly(sizes: Floats) -> Floats:
    return 1 / (sizes + _BROAD * sizes.max())


def _sharply(sizes: Floats) -> Floats:
    return 1 / (sizes + _SHARP * np.median(sizes[sizes > WHOLE]))
