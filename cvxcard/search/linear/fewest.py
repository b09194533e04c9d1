"""The fewest entries, where a big-M relaxation says nothing on which ones must stay.

A binary's relaxed value y is its entry's size over M. Pricing it at 1 / (y + softening) is
reweighted l1 (Candes, Wakin and Boyd, "Enhancing Sparsity by Reweighted l1 Minimization").
Backward elimination follows. A perturbation makes one entry tabu, and lets the relaxation choose
others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.search.tabu.restarts import Restarts, Score
from cvxcard.utilities.arrays import Bools, Floats

_BROAD = 0.2  # softening, of the largest entry: it lets a fresh start change its mind
_SHARP = 0.05  # softening, of the median entry: it drives the small entries of a support out
_REWEIGHTINGS = 5  # most descents have settled by then
_REFUSALS = 2  # elimination ends once this many of the smallest entries have had to stay
_NEARLY = 1.1  # a support that is larger than so many times the present one is given up
_TABU = 1e3  # times an entry's weight
_NOISE = 0.5  # of the weights' logarithms in a perturbation
_HITS = 30  # many supports have the same count, so one hit says little
_BLIND = 8  # times the hits, while no support is better than any other vertex
_FAR_WORSE, _ISOLATED = 1.5, 4  # so many descents in a row with so many times the entries end it


class _Sparse(NamedTuple):
    score: Score  # the violation is that of the limits
    sizes: Floats  # the binaries' relaxed values

    @property
    def active(self) -> Bools:
        return self.sizes > WHOLE


class ReweightedSearch:
    def __init__(self, milp: Milp) -> None:
        self._milp, self._run = milp, milp.run
        self._binaries = slice(milp.run.model.program.size, milp.rewriting.program.size)
        self._prices = prices = milp.program.linear[self._binaries].clip(min=0)
        if np.isfinite(milp.run.model.rules.most).any():  # then unpriced entries count too
            typical = prices.max(initial=0) or 1 / milp.program.scaling.cost
            self._prices = np.where(prices > 0, prices, typical)
        self._far_worse = 0  # descents in a row

    def search(self, work: float) -> None:
        run, allowance = self._run, self._milp.work + work
        if (first := self._eliminated(self._descend(np.ones(len(self._prices)), _broadly))) is None:
            return
        # A support with one entry more is sometimes perturbed too.
        temperature = self._prices.max(initial=0) / (abs(first.score.cost) or np.inf)
        restarts = Restarts[_Sparse](run, temperature)
        restarts.add(first)

        def must_stop() -> bool:
            is_isolated = run.best is not None and self._far_worse >= _ISOLATED * run.options.effort
            return is_isolated or self._milp.work >= allowance

        def factor() -> float:
            return _BLIND if restarts.best and self._is_any_vertex(restarts.best) else 1

        restarts.repeat(self._perturbed, _HITS, must_stop, factor)

    def _perturbed(self, current: _Sparse, turn: int) -> _Sparse | None:
        rng, active, count = self._run.rng, np.flatnonzero(current.active), len(current.sizes)
        if not len(active):
            self._far_worse += 1
            return current
        if self._is_any_vertex(current):
            found = self._descend(_broadly(current.sizes.max() * rng.random(count) ** 2), _broadly)
        else:
            odds = current.sizes[active] ** -0.5  # small entries are likelier to go
            tabu = np.arange(count) == rng.choice(active, p=odds / odds.sum())
            noise = np.where(current.active, 1.0, rng.lognormal(0, _NOISE, count))
            found = self._descend(noise * _sharply(current.sizes), _sharply, tabu)
        is_far_worse = found is not None and found.active.sum() >= _FAR_WORSE * len(active)
        self._far_worse = self._far_worse + 1 if is_far_worse else 0
        if found is None or found.active.sum() > _NEARLY * len(active) + 1:
            return None
        return self._eliminated(found)

    def _is_any_vertex(self, found: _Sparse) -> bool:
        """With an entry for each row, a support is no better than its neighbours, and no guide."""
        return found.active.sum() == len(self._run.model.program.row_lower)

    def _descend(
        self, weights: Floats, reweight: Callable[[Floats], Floats], tabu: Bools | bool = False
    ) -> _Sparse | None:
        found = None
        for _ in range(_REWEIGHTINGS):
            before, found = found, self._solve(weights, tabu)
            if found is None:
                return before
            if not found.active.any() or (before and np.array_equal(before.active, found.active)):
                break
            weights = reweight(found.sizes)
        return found

    def _eliminated(self, found: _Sparse | None) -> _Sparse | None:
        if found is None or self._is_any_vertex(found):
            return found
        staying, refusals = self._prices == 0, 0
        while refusals < _REFUSALS and (found.active & ~staying).any() and not self._run.finished:
            smallest = np.argmin(np.where(found.active & ~staying, found.sizes, np.inf))
            tabu = ~found.active
            tabu[smallest] = staying[smallest] = True
            sparser = self._solve(_sharply(found.sizes), tabu)
            if sparser is not None and sparser.score < found.score:
                found = sparser
            else:
                refusals += 1
        return found

    def _solve(self, weights: Floats, tabu: Bools | bool) -> _Sparse | None:
        """The relaxation at these weights. A point that beats the run's is offered to it."""
        milp, run, rules = self._milp, self._run, self._run.model.rules
        run.check_time(grace=True)
        # A tabu is a high price, as proving a bound infeasible can take the solver far longer.
        linear = milp.program.linear.copy()
        linear[self._binaries] = self._prices * weights * np.where(tabu, _TABU, 1.0)
        # Only the ratios matter, and the solver's tolerances suit costs of the program's size.
        solution = milp.relaxed.solve(linear=linear / np.median(weights))
        if not solution.solved:
            return None
        z = milp.rounded(solution.z)
        excess = float((rules.load(milp.rewriting.support(z)) - rules.most).clip(min=0).sum())
        if excess <= WHOLE and milp.beats_best(z):
            milp.offer(z)
        return _Sparse(Score(excess, milp.program.cost(z)), solution.z[self._binaries])


def _broadly(sizes: Floats) -> Floats:
    return 1 / (sizes + _BROAD * sizes.max())


def _sharply(sizes: Floats) -> Floats:
    return 1 / (sizes + _SHARP * np.median(sizes[sizes > WHOLE]))
