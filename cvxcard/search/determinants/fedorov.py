"""Fedorov's exchange algorithm ("Theory of Optimal Experiments"), as a tabu search.

Each candidate adds one outer product to M, as a sensor or an experiment does.
Taking v out and putting w in multiplies det M by (1 - v'Wv)(1 + w'Ww) + (v'Ww)^2, where W is the
inverse of M. This prices all exchanges exactly at given weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.running.run import GRACE, Run
from cvxcard.search.tabu.budget import budget_for
from cvxcard.search.tabu.restarts import Restarts, Score
from cvxcard.utilities.arrays import Bools, Floats

_RIDGE = 1e-7  # of the candidates' mean product, so that too few of them still have a determinant
_TENURE_OUT, _TENURE_IN = 12, 3  # steps, at the most, for which an exchange may not be undone
_PATIENCE = 100  # steps without gain, after which part of the best choice is thrown out
_REPLACED = 0.5  # the share that is then replaced at random
_HITS, _BUDGET = 4, 2e5  # exchanges are cheap, and have many local optima
_TIE = 1e-9  # costs that differ by less are the same
_STEP, _PRODUCTS_FOR_A_UNIT, _PAIRS_FOR_A_UNIT = 60, 10_000, 100  # units of work


class Candidates(NamedTuple):
    """Minimise the chosen `costs`, less log det(`base` + the chosen `vectors`' products)."""

    base: Floats
    vectors: Floats  # candidates x side
    costs: Floats
    weights: Floats  # limits x candidates
    least: Floats  # of each limit's activity
    most: Floats


class _Optimum(NamedTuple):
    score: Score


class Exchanges:
    """A last, empty candidate turns an exchange into an add or a drop."""

    def __init__(self, candidates: Candidates, run: Run) -> None:
        base, vectors, costs, weights, self._least, self._most = candidates
        self._base = base + _RIDGE * vectors.T @ vectors / len(vectors)
        self._vectors, self._costs = np.pad(vectors, ((0, 1), (0, 0))), np.append(costs, 0.0)
        self._weights, self._run = np.pad(weights, ((0, 0), (0, 1))), run
        self._best, self._cost = np.zeros(len(vectors), bool), np.inf
        self.work = 0.0

    def descend(self, chosen: Bools) -> Bools:
        self._tabu_search(chosen, patience=0)
        return self._best

    def search(self, chosen: Bools) -> Bools:
        run, budget = self._run, budget_for(self._run, _BUDGET)
        restarts = Restarts[_Optimum](run, temperature=0.0)
        restarts.add(_Optimum(Score(0.0, self._tabu_search(chosen, patience=0))))
        restarts.repeat(
            lambda *_: self._perturbed(),
            _HITS,
            lambda: self.work > budget or run.seconds_left() <= 0,
        )
        return self._best

    def _tabu_search(self, chosen: Bools, patience: int) -> float:
        """Go on from a choice until `patience` steps bring no gain. Returns the least cost met."""
        chosen, vectors = np.append(chosen, True), self._vectors
        tabu_until, idle, lowest, now = np.zeros(len(chosen)), 0, np.inf, 0
        while True:
            inside = np.flatnonzero(chosen)
            factor, failed = lapack.dpotrf(
                self._base + vectors[inside].T @ vectors[inside], lower=1, clean=1
            )
            if failed:
                return lowest
            cost = self._costs[inside].sum() - 2 * np.log(factor.diagonal()).sum()
            activity = self._weights[:, inside].sum(axis=1)
            excess = self._excess(activity[:, None, None]).item()
            if excess <= LIMIT_TOLERANCE:
                idle, lowest = (0, cost) if cost < lowest - _TIE else (idle + 1, lowest)
                if cost < self._cost - _TIE:
                    self._best, self._cost = chosen[:-1].copy(), cost
            if idle > patience or self._run.seconds_left() + GRACE / 2 <= 0:
                return lowest

            white = vectors @ lapack.dtrtri(factor, lower=1)[0].T
            own = np.einsum("ij,ij->i", white, white)
            ratios = np.outer(1 - own[inside], 1 + own) + np.square(white[inside] @ white.T)
            changes = self._costs - self._costs[inside, None] - np.log(np.maximum(ratios, 1e-300))
            after = (activity[:, None] - self._weights[:, inside])[:, :, None] + self._weights[
                :, None
            ]
            is_closed = self._excess(after) > max(excess - 2 * LIMIT_TOLERANCE, 0) + LIMIT_TOLERANCE
            is_closed[:, inside[:-1]] = is_closed[-1, -1] = True
            is_tabu = tabu_until > now
            # Aspiration: a tabu gives way to a move that leads below the best cost.
            is_closed |= (is_tabu[inside, None] | is_tabu) & (changes > lowest - cost - _TIE)
            changes[is_closed] = np.inf
            place, entering = divmod(int(changes.argmin()), len(chosen))
            self.work += _STEP + changes.size * (1 + len(activity)) / _PAIRS_FOR_A_UNIT
            self.work += white.size * (len(factor) + len(inside)) / _PRODUCTS_FOR_A_UNIT
            if is_closed[place, entering]:
                return lowest
            now, leaving = now + 1, inside[place]
            chosen[leaving], chosen[entering], chosen[-1] = False, True, True
            tenures = self._run.rng.random(2) * (_TENURE_OUT, _TENURE_IN)
            tabu_until[[leaving, entering]] = now + tenures
            tabu_until[-1] = 0

    def _perturbed(self) -> _Optimum:
        """Replace part of the best choice at random, and search from there."""
        chosen = self._best.copy()
        inside, outside = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        count = min(int(np.ceil(_REPLACED * len(inside))), len(outside))
        chosen[self._run.rng.choice(inside, count, replace=False)] = False
        chosen[self._run.rng.choice(outside, count, replace=False)] = True
        return _Optimum(Score(0.0, self._tabu_search(chosen, _PATIENCE)))

    def _excess(self, weights: Floats) -> Floats:
        least, most = self._least[:, None, None], self._most[:, None, None]
        return np.maximum(np.maximum(least - weights, weights - most), 0.0).sum(axis=0)
