"""Dual ascent on all the columns of a diagonal plus a few factors, where every step is cheap.

The Lagrangian is that of `exact.dual`. With one disjunct for each column, its maximum is the solve
on a support. With all disjuncts it is the perspective bound, which here needs no point to start
from: the convex relaxation comes first, and then the smoothing is taken away in stages. See Moehle,
Gindi, Boyd and Kochenderfer, "Portfolio Construction as Linearly Constrained Separable
Optimization".
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.ascent import ascend, combination
from cvxcard.exact.dual.decomposition import Decomposition, written_splits
from cvxcard.exact.dual.dual_function import Evaluation, Smoothing, dual_bound
from cvxcard.exact.dual.first_multipliers import scales_at
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.exact.dual.proximal_method import NEWTON_STEPS, Iterate, with_zero_slopes
from cvxcard.exact.nodes.domain import whole_domain
from cvxcard.running.run import Perspective, Run, Unsuited
from cvxcard.utilities.arrays import Bools, Floats, Ints, padded
from cvxcard.utilities.tolerances import ACCURACY, LOW_ACCURACY

_RELAXATION_STEPS = 60  # from no multipliers at all; the usual number is 5 to 10
_STAGE_STEPS = 12  # each stage starts from the last one's result
_WEIGHTS = np.geomspace(1.0, 4.0**-7, 8)  # of the smoothing in each stage, over a nonzero's cost
_WARM = 2  # the stage at which a like model's multipliers come in
_PRECISION = 0.1  # of a stage's weight: a smaller gain ends the stage
_CLOSING = 0.3  # of the allowed gap: a stage that could gain less is not begun
_SLACK_QUADRATIC = 1e-4  # of its first multiplier: enough to give the columns a diagonal
_UNBOUNDED = 1e9  # times the cost's size: only a dual without a maximum rises so far
_LEAST_CURVATURE = 1e-7  # of the typical one: stands in for a column's own where it has none


class _Stopping(NamedTuple):
    gain: float  # a step that promises less is the last
    steps: int
    ceiling: float  # on the dual's value


class _Start(NamedTuple):
    columns: Ints
    v: Floats
    y: Floats
    shares: Floats  # disjuncts x columns


class LowRankDual:
    def __init__(self, run: Run) -> None:
        self._run, model = run, run.model
        self.decomposition = Decomposition(model, written_splits(model.structure))
        self.problem = problem = self.decomposition.lagrangian
        self._choices = self.decomposition.choices(whole_domain(model))
        is_limit = np.isin(np.arange(len(problem.most)), self.decomposition.limits)
        least, most = np.where(is_limit, [[-np.inf], [np.inf]], [problem.least, problem.most])
        self.without_limits = replace(problem, least=least, most=most)
        self.sizes, self.work = model.program.scaling.columns[: problem.size], 0.0
        self.value = -math.inf  # of the smoothed dual, where the last stage ended
        size = 1 / model.program.scaling.cost + abs(problem.constant[0])
        self._ceiling = _UNBOUNDED * size
        self._first = _first_multipliers(problem)
        self._rescale(self._first, size)

    def perspective(self) -> tuple[Perspective, Floats]:
        """Raises the run's bound. Also returns the share of each disjunct of each column."""
        known = self._run.neighbour.perspective if self._run.neighbour else None
        if known and (len(known.y), len(known.v)) == self.problem.linear.shape:
            self._rescale(known.y, known.cost)
            found, shares = self._in_stages(known.v, known.y, _WEIGHTS[_WARM:])
            # Where the limits hardly bind, the convex relaxation may give a proof.
            if np.abs(found.y[self.decomposition.limits]).sum() > known.cost * _WEIGHTS[_WARM]:
                return found, shares
        return self._in_stages(*self._convex_relaxation(), _WEIGHTS)

    def on_support(
        self, columns: Ints, disjuncts: Ints, start: tuple[Floats, Floats], ceiling: float
    ) -> Evaluation:
        """These columns take these disjuncts, and the others are zero."""
        allowed, (v, y) = disjuncts == np.arange(len(self.problem.low))[:, None], start
        stopping = _Stopping(ACCURACY * self._scales.cost, NEWTON_STEPS, ceiling)
        first = _Start(columns, v[columns], y, allowed.astype(float))
        return self._ascend(self.without_limits.restricted(columns), allowed, first, stopping)

    def _convex_relaxation(self) -> tuple[Floats, Floats]:
        """It gives the scales, and v and y to start from."""
        problem, rules, allowed = self.without_limits, self._run.model.rules, self._choices.allowed
        low = np.where(allowed, problem.low, np.inf).min(axis=0, keepdims=True)
        high = np.where(allowed, problem.high, -np.inf).max(axis=0, keepdims=True)
        # Far from the top, bounds hold nearly all columns and Newton's method crawls. So it begins
        # with a step in which those that have curvature are free.
        far, every = np.where(self.padding > 0, 0.0, np.inf), np.arange(problem.size)
        v, y = np.zeros(problem.size), self._first
        for widening, steps in ((far, 1), (0.0, _RELAXATION_STEPS)):
            hull = replace(
                problem, low=low - widening, high=high + widening, counts=problem.counts[:, :1]
            )
            stopping = _Stopping(LOW_ACCURACY * self._scales.cost, steps, self._ceiling)
            start = _Start(every, v, y, np.ones(low.shape))
            point = self._ascend(hull, low <= high, start, stopping)
            v, y = point.v, point.y
        self._raise_bound(point.v, point.y, point)

        # What a column stands to gain if all that may be on share the relaxation's weight.
        y, limits = point.y.copy(), self.decomposition.limits
        curvature, x = problem.diagonal(y)[rules.columns], point.minima.at[0, rules.columns]
        count = min(np.count_nonzero(x), rules.most.min(initial=np.inf))
        least_step = np.median(np.abs(np.clip(0.0, problem.low, problem.high)).max(axis=0))
        cost = max(
            (np.abs(x) @ np.sqrt(curvature) / max(count, 1)) ** 2 / 2,
            np.abs(rules.prices).max(initial=0.0),
            np.median(curvature) * least_step**2 / 2,
        )
        self._rescale(y, cost or self._scales.cost)
        if count < np.count_nonzero(x):
            y[limits] = cost / len(limits)
        return point.v, y

    def _in_stages(self, v: Floats, y: Floats, weights: Floats) -> tuple[Perspective, Floats]:
        """The proximal method of multipliers, until the true bound has reached the smoothed one."""
        run, problem, cost, every = self._run, self.problem, self._scales.cost, np.arange(len(v))
        shares = np.eye(len(problem.low), 1) * np.ones(len(v))
        for weight in weights * cost:
            run.check_time(grace=True)
            stopping = _Stopping(_PRECISION * weight, _STAGE_STEPS, self._ceiling)
            start = _Start(every, v, y, shares)
            point = self._ascend(problem, self._choices.allowed, start, stopping, weight)
            (v, y), shares = with_zero_slopes(problem, point, self._scales), point.shares
            bound = self._raise_bound(v, y, point)
            is_near = point.value - bound + weight <= _CLOSING * run.options.gap * abs(bound)
            if is_near and not point.is_stalled:
                break
        z, self.value = combination(problem, point), point.value
        iterate = Iterate(every, v, y, z, z, shares, point.group_shares)
        run.root = iterate.on(np.flatnonzero(shares[0] < 1), len(v))
        return Perspective(v, y, cost), shares

    @np.errstate(all="ignore")  # an infeasible support's multipliers may overflow
    def _ascend(
        self,
        part: Lagrangian,
        allowed: Bools,
        start: _Start,
        stopping: _Stopping,
        weight: float = 1,
    ) -> Evaluation:
        columns, v, y, shares = start
        scales = self._scales._replace(curvature=self._scales.curvature[columns])
        smoothing = Smoothing(weight, shares, np.ones(1), self.padding[columns], np.zeros(len(v)))
        order, steps, is_cut_short = part.rank + len(part.most), itertools.count(1), False

        def is_enough(value: float, predicted: float) -> bool:
            nonlocal is_cut_short
            self.work += 400 + part.low.size * (0.05 + order / 3000) + order**2 / 20
            is_cut_short = value > stopping.ceiling or next(steps) >= stopping.steps
            return is_cut_short or predicted <= stopping.gain

        y = np.where(np.isfinite(part.sides(y)), y, 0.0)  # a freed limit has no multiplier
        choices = self._choices._replace(allowed=allowed)
        point = ascend(part, choices, smoothing, scales, (v, y), is_enough)
        return point._replace(is_stalled=point.is_stalled or is_cut_short)

    def _rescale(self, y: Floats, cost: float) -> None:
        """`cost` is about that of one nonzero."""
        scales = scales_at(self.decomposition, np.zeros(len(self.sizes)), y, self.sizes, cost)
        # At zero, a quadratic constraint shows no slope to go by.
        steps = np.maximum(scales.multipliers, self._first)
        self._scales = scales._replace(multipliers=steps, least=_SLACK_QUADRATIC * self._first)
        curvature = self.problem.diagonal(y) * self.sizes**2
        typical = np.median(curvature[self.decomposition.rules.columns])
        self.padding = np.where(curvature > 0, 0.0, _LEAST_CURVATURE * typical / self.sizes**2)

    def _raise_bound(self, v: Floats, y: Floats, smoothed: Evaluation) -> float:
        """The dual is a bound at any multipliers. If positive without the cost, no point exists."""

        def bound(y: Floats) -> float:
            return dual_bound(self.problem, self._choices, v, y, self._scales.curvature).value

        self.work += 600 + self.problem.linear.size / 20
        self._run.raise_bound(found := bound(y))
        noise = LOW_ACCURACY * max(abs(smoothed.value), self._scales.cost)
        if smoothed.is_stalled and bound(np.append(0.0, y[1:])) > noise:
            self._run.raise_bound(math.inf, certified=True)
        if self._run.bound == math.inf or smoothed.value >= self._ceiling:
            raise Unsuited("the relaxation seems infeasible")
        return found


def _first_multipliers(problem: Lagrangian) -> Floats:
    """Each quadratic constraint's, if the cost were linear and nothing else held."""
    diagonals = np.where(problem.curvature[1:] > 0, problem.curvature[1:], np.inf)
    pulls = np.sqrt((problem.linear[0] ** 2 / diagonals).sum(axis=1))
    pulls = np.where(pulls > 0, pulls, abs(problem.constant[0]) or 1.0)
    return padded(np.append(1.0, pulls), len(problem.most))
