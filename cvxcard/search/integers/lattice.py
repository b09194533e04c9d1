"""A tabu search on the integer columns, two at a time.

A narrow band on the budget leaves few feasible neighbours, so the search may cross it. The penalty
for that rises while it is outside and falls while it is inside.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from random import Random

import numpy as np

from cvxcard.model.solution import Solution
from cvxcard.model.structure import Structure
from cvxcard.running.run import Run
from cvxcard.search.integers.pairs import price_pairs
from cvxcard.search.integers.steps import Steps, steps_at
from cvxcard.search.local.terms import Terms
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Bools, Floats, Ints, padded

_LOOKED_AT = 300  # of the best moves
_REFUSALS = 4  # after so many moves that break a rule, no more entries enter without a swap
_PATIENCE = 12  # moves without a gain, after which a tabu search ends
_TENURE = 6  # moves, at most, for which a column stays as it is after going uphill
_PERTURBATIONS = 40  # without a new best point
_MOST_FORCED = 4  # entries that a perturbation sends to zero
_ENTRANTS = 0.3  # the share of the columns that may take their place, so that each differs
_PENALTY, _ADAPTING = 10.0, 2.0  # at the start of a search, and its factor at each move
_STRICT = 1e9  # a penalty that no gain outweighs
_REFUTED = 8  # estimates that a solve has shown wrong, after which the search ends
# In units of work, about a microsecond each.
_MOVE_WORK, _PAIR_WORK = 60, 0.05  # a move on a small model is undercharged, as those are hardest
_MODELS, _MODEL_WORK = 2, 5e3  # an inexact model gets this part of what is left, and costs this
_ALLOWANCE = 1e5  # a few convex solves of 500 assets


def improve_on_lattice(run: Run, relaxed: Solution) -> None:
    """From the run's best point. `relaxed` is the best point with fractions allowed."""
    model, random = run.model, Random(int(run.rng.integers(2**32)))
    terms = Terms(model.structure, model.rules, model.program.scaling.columns)
    allowance = run.options.effort * (_ALLOWANCE + model.program.entries)
    while allowance > 0 and not run.finished:
        best = run.points[0]
        steps = steps_at(model, terms, best, relaxed, random)
        if not len(steps.slope):
            return
        search = _LatticeSearch(run, steps, best)
        is_exact = steps.is_determined and model.structure.is_quadratic
        if steps.is_determined:
            search.iterate(allowance if is_exact else allowance / _MODELS)
        else:
            search.try_moves()
        run.record_best()
        allowance -= search.work + _MODEL_WORK
        if run.best is best or is_exact:
            return


def _smooth_cost(terms: Structure, z: Floats) -> float:
    """Whole steps are long, so a quadratic may rank them but cannot judge them."""
    with np.errstate(all="ignore"):
        losses = sum(loss.weights @ loss.curve.value(loss.residuals(z)) for loss in terms.losses)
    return terms.program.cost(z[: terms.program.size]) + float(np.nan_to_num(losses, nan=np.inf))


class _LatticeSearch:
    """Its points are steps d from the start."""

    def __init__(self, run: Run, steps: Steps, start: Point) -> None:
        self._run, self.steps, self._start = run, steps, start
        self._best = np.zeros(len(steps.slope))
        self._lowest = self._cost(self._best)
        self.work = 0.0

    def iterate(self, allowance: float) -> None:
        """Iterated tabu search, from perturbations of the best point. Only that is solved."""
        run, failures = self._run, 0
        while failures <= _PERTURBATIONS * run.options.effort and self._may_go_on(allowance):
            before = self._lowest
            forced = int(run.rng.integers(1, _MOST_FORCED + 1)) if self.work else 0
            self._tabu_search(forced, allowance)
            failures = failures + 1 if self._lowest == before else 0
        if self._best.any():
            self._offer(self._best)

    def try_moves(self) -> None:
        """Solve the most promising moves, until one gains."""
        moves = self._moves(np.zeros(len(self._best)), np.ones(len(self._best), bool), _STRICT)
        for d in islice(filter(self._keeps_rows, moves), _REFUTED):
            self._run.check_time()
            if self._cost(d) >= 0 or self._offer(d) is self._run.best:
                return

    def _may_go_on(self, allowance: float) -> bool:
        return self.work < allowance and self._run.seconds_left() > 0

    def _tabu_search(self, forced: int, allowance: float) -> None:
        run, d, cost, penalty = self._run, self._best, self._lowest, _PENALTY
        barred_until, turn, idle, lowest = np.zeros(len(d)), 0, 0, np.inf
        tenure = min(_TENURE, np.sum(d != self.steps.to_zero) / 4)  # or no column could move
        while idle < _PATIENCE and self._may_go_on(allowance):
            moved = next(self._moves(d, barred_until <= turn, penalty, turn < forced), d)
            moved_cost, inside = self._cost(moved), self._keeps_rows(moved)
            gains = inside and moved_cost < min(cost, lowest)
            if not gains:
                barred_until[moved != d] = turn + 2 + tenure * run.rng.random()
            d, cost, turn, idle = moved, moved_cost, turn + 1, 0 if gains else idle + 1
            lowest = cost if gains else lowest
            penalty = penalty / _ADAPTING if inside else penalty * _ADAPTING
            if inside and cost < self._lowest - 1e-12 * abs(run.cost) - run.model.cost_tolerance:
                self._best, self._lowest = d, cost

    def _moves(
        self, d: Floats, movable: Bools, penalty: float, perturb: bool = False
    ) -> Iterator[Floats]:
        """Where the allowed moves lead, best first. To perturb, a random entry goes to zero."""
        steps = self.steps
        first, by, second, change, frees, binding = price_pairs(steps, d, movable, penalty)
        self.work += _MOVE_WORK + _PAIR_WORK * change.size
        if perturb and frees.any():
            change[~(frees & (first == self._run.rng.choice(first[frees])))] = np.inf
            change[:, self._run.rng.random(len(d)) > _ENTRANTS] = np.inf
        enters = (d == steps.to_zero) & ~frees[:, None] & (second != 0)
        others = np.setdiff1d(np.arange(len(steps.least)), binding)
        rows, activity = steps.rows[others], steps.rows[others] @ d
        least = np.minimum(steps.least[others] - activity, 0.0)[:, None]
        most = np.maximum(steps.most[others] - activity, 0.0)[:, None]
        for _ in range(2):
            refused, flat = 0, change.ravel()
            best = np.argpartition(flat, min(_LOOKED_AT, len(flat)) - 1)[:_LOOKED_AT]
            best = best[np.argsort(flat[best], kind="stable")]
            i, j = np.divmod(best[np.isfinite(flat[best])], len(d))
            shift = rows[:, first[i]] * by[i] + rows[:, j] * second[i, j]
            holds = np.all((least <= shift) & (shift <= most), axis=0)
            for one, other in zip(i[holds], j[holds], strict=True):
                moved = d.copy()
                moved[first[one]] += by[one]
                moved[other] += second[one, other]
                if self._keeps_rules(moved):
                    yield moved
                elif (refused := refused + enters[one, other]) >= _REFUSALS:
                    break
            if not refused:
                return
            change[enters] = np.inf

    def _offer(self, d: Floats) -> Point:
        return self._run.offer(self._support(d), whole=self._z(d))

    def _z(self, d: Floats) -> Floats:
        z = self._start.solution.z
        return z + padded(self.steps.directions @ d, len(z))

    def _support(self, d: Floats) -> Ints:
        return self._run.model.rules.support_of(self._z(d), self._run.model.negligible)

    def _cost(self, d: Floats) -> float:
        rules, steps = self._run.model.rules, self.steps
        cost = float(d @ (steps.slope + steps.curvature @ d / 2))
        if steps.is_determined and not (terms := self._run.model.structure).is_quadratic:
            cost = _smooth_cost(terms, self._z(d)) - self._start.solution.value
        if rules.prices.any():
            cost += rules.price(self._support(d)) - rules.price(self._start.support)
        return cost

    def _keeps_rows(self, d: Floats) -> bool:
        activity = self.steps.rows @ d
        if not np.all((self.steps.least <= activity) & (activity <= self.steps.most)):
            return False
        terms = self._run.model.structure
        if not terms.caps or not self.steps.is_determined:
            return True
        z = self._z(d)[: terms.program.size]
        return all(z @ (c.hessian.dot(z) / 2 + c.linear) + c.constant <= 0 for c in terms.caps)

    def _keeps_rules(self, d: Floats) -> bool:
        model, support = self._run.model, self._support(d)
        self.work += _MOVE_WORK + _PAIR_WORK * model.program.size
        if not model.rules.allows(support):
            return False
        distance = model.rules.distances(self._z(d))[support, np.arange(len(support))]
        return bool(np.all(distance <= model.negligible))
