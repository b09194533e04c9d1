"""Exchanges of candidates that each add one outer product to M, as sensors and experiments do.

Taking v out and putting w in multiplies det M by (1 - v'Wv)(1 + w'Ww) + (v'Ww)^2, where W is the
inverse of M. This is Fedorov's formula, and it prices all exchanges exactly at given weights.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.search.walks.restarts import Score
from cvxcard.utilities.arrays import Bools, Floats

_RIDGE = 1e-7  # of the candidates' mean product, so that too few of them still have a determinant
_STAY_OUT, _STAY_IN = 12, 3  # steps, at the most, for which an exchange may not be undone
_PATIENCE = 100  # steps without gain, after which part of the best choice is thrown out
_KICKED = 0.5  # the share that is then replaced at random
_TIE = 1e-9  # costs that differ by less are the same
_STEP, _PRODUCTS_FOR_A_UNIT, _PAIRS_FOR_A_UNIT = 60, 10_000, 100  # units of work


class Candidates(NamedTuple):
    """Minimise the chosen `costs`, less log det(`base` + the chosen `vectors`' products)."""

    base: Floats
    vectors: Floats  # candidates x side
    costs: Floats
    loads: Floats  # limits x candidates
    least: Floats  # of each limit's load
    most: Floats


class Choice(NamedTuple):
    score: Score


class Exchanger:
    """A tabu walk. A last, empty candidate turns an exchange into an add or a drop."""

    def __init__(self, candidates: Candidates, rng: np.random.Generator) -> None:
        base, vectors, costs, loads, self._least, self._most = candidates
        self._base = base + _RIDGE * vectors.T @ vectors / len(vectors)
        self._vectors, self._costs = np.pad(vectors, ((0, 1), (0, 0))), np.append(costs, 0.0)
        self._loads, self._rng = np.pad(loads, ((0, 0), (0, 1))), rng
        self.best, self.cost = np.zeros(len(vectors), bool), np.inf
        self.work = 0.0

    def walk(self, chosen: Bools, patience: int, must_stop: Callable[[], bool]) -> float:
        """Go on from a choice until `patience` steps bring no gain. Returns the least cost met."""
        chosen, vectors = np.append(chosen, True), self._vectors
        barred_until, idle, lowest, now = np.zeros(len(chosen)), 0, np.inf, 0
        while True:
            inside = np.flatnonzero(chosen)
            factor, failed = lapack.dpotrf(
                self._base + vectors[inside].T @ vectors[inside], lower=1, clean=1
            )
            if failed:
                return lowest
            cost = self._costs[inside].sum() - 2 * np.log(factor.diagonal()).sum()
            load = self._loads[:, inside].sum(axis=1)
            excess = self._excess(load[:, None, None]).item()
            if excess <= LIMIT_TOLERANCE:
                idle, lowest = (0, cost) if cost < lowest - _TIE else (idle + 1, lowest)
                if cost < self.cost - _TIE:
                    self.best, self.cost = chosen[:-1].copy(), cost
            if idle > patience or must_stop():
                return lowest

            white = vectors @ lapack.dtrtri(factor, lower=1)[0].T
            own = np.einsum("ij,ij->i", white, white)
            ratios = np.outer(1 - own[inside], 1 + own) + np.square(white[inside] @ white.T)
            changes = self._costs - self._costs[inside, None] - np.log(np.maximum(ratios, 1e-300))
            after = (load[:, None] - self._loads[:, inside])[:, :, None] + self._loads[:, None]
            is_closed = self._excess(after) > max(excess - 2 * LIMIT_TOLERANCE, 0) + LIMIT_TOLERANCE
            is_closed[:, inside[:-1]] = is_closed[-1, -1] = True
            is_barred = barred_until > now
            # A bar gives way to a move that leads below the best cost.
            is_closed |= (is_barred[inside, None] | is_barred) & (changes > lowest - cost - _TIE)
            changes[is_closed] = np.inf
            place, entering = divmod(int(changes.argmin()), len(chosen))
            self.work += _STEP + changes.size * (1 + len(load)) / _PAIRS_FOR_A_UNIT
            self.work += white.size * (len(factor) + len(inside)) / _PRODUCTS_FOR_A_UNIT
            if is_closed[place, entering]:
                return lowest
            now, leaving = now + 1, inside[place]
            chosen[leaving], chosen[entering], chosen[-1] = False, True, True
            barred_until[[leaving, entering]] = now + self._rng.random(2) * (_STAY_OUT, _STAY_IN)
            barred_until[-1] = 0

    def perturbed(self, must_stop: Callable[[], bool]) -> Choice:
        """Replace part of the best choice at random, and search from there."""
        chosen = self.best.copy()
        inside, outside = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        count = min(int(np.ceil(_KICKED * len(inside))), len(outside))
        chosen[self._rng.choice(inside, count, replace=False)] = False
        chosen[self._rng.choice(outside, count, replace=False)] = True
        return Choice(Score(0.0, self.walk(chosen, _PATIENCE, must_stop)))

    def _excess(self, loads: Floats) -> Floats:
        least, most = self._least[:, None, None], self._most[:, None, None]
        return np.maximum(np.maximum(least - loads, loads - most), 0.0).sum(axis=0)
