"""Dinkelbach's method: a ratio as a series of subproblems, with any algorithm for each.

The best point also minimises risk - weight * gain, at its own weight, which the iteration finds. A
root is solved as its square. That keeps the cost quadratic but can stop at a weight that is only
locally best, so the corners of an outer approximation are tried too.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxcard.errors import ModelError
from cvxcard.exact.proving import is_tiny
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.distant_bounds import unseen_gain
from cvxcard.running.run import Neighbour, Run, Stop
from cvxcard.strategies.auto import Auto, Exact
from cvxcard.strategies.ratio.outer_approximation import OuterApproximation
from cvxcard.strategies.ratio.parametric import (
    counts_nonzeros,
    homogenised,
    is_scale_free,
    ratio_of,
    subproblem_at,
)
from cvxcard.strategies.ratio.ratio_run import GROWTH, RatioRun
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS
from cvxcard.utilities.arrays import Floats, padded
from cvxcard.utilities.tolerances import LOW_ACCURACY

Execute = Callable[..., Run]  # `executing.execute`

_CONCAVE = " If the denominator is concave, the ratio is not quasiconvex at this sign."
_LEAST_PROMISE = 0.005  # the share of the ratio that a corner must promise
_FARTHEST = 4e3  # times the best point's gain: where a corner at zero or infinity is looked for
_AIM = 0.9  # of the gap; the rest is for the gaps of the proofs
_SAME = 0.03  # weights that differ by less give the same support, as a rule
_MOST_SEARCHES = 8  # two or three find the weight, and the others look on either side
_MOST_PROOFS = 80  # about 20 close the usual gap
_MOST_GROWTHS = 8  # by then the gain outweighs any risk
_WIDE = 0.25  # a wider gap than this is worth one convex solve, for the bound without rules


def solve_ratio(run: RatioRun, algorithm: Algorithm, execute: Execute) -> None:
    method, model, proving = _Dinkelbach(run, execute), run.model, isinstance(algorithm, Exact)
    searcher = Auto() if proving else algorithm
    for z in (run.start, run.neighbour and run.neighbour.z):
        if z is not None and len(z) == model.program.size:
            run.offer(nearest_support(model.rules, z), whole=z)
    is_tight = False  # whether the homogenised model has the ratio's own optimum
    if is_scale_free(model):
        is_tight = counts_nonzeros(model.rules) and method.solve_homogenised(searcher)
        has_good_bound = is_tight and run.cost - run.bound <= _WIDE * abs(run.cost)
        if not run.finished and not has_good_bound:
            method.solve_homogenised(Auto(), with_rules=False)

    if not is_tight:
        method.find_gain(searcher)
        if not run.finished:
            method.bound_gains()
        method.iterate(searcher)
    elif proving and not run.finished:
        method.solve_homogenised(algorithm)

    if proving or (isinstance(algorithm, Auto) and is_tiny(model, run.options.effort)):
        if is_tight and not run.finished:
            method.bound_gains()
        method.close_gap(algorithm)
    if run.bound < math.inf and not method.has_gain:
        warnings.warn(
            "No point was found at which both parts of the ratio are positive, so it may not be "
            "the best. For a Sharpe ratio, some portfolio must earn more than the risk-free rate.",
            stacklevel=2,
        )


class _Dinkelbach:
    def __init__(self, run: RatioRun, execute: Execute) -> None:
        self._run, self._execute, self._ratio = run, execute, ratio_of(run.model)
        # One is drawn from bounds. The other takes what the searches found for the best there is.
        self._proven = OuterApproximation(self._ratio.risk)
        self._found = OuterApproximation(self._ratio.risk)
        self._tried: list[float] = []
        self._guess: float | None = None  # a weight, from a relaxation

    @property
    def has_gain(self) -> bool:
        return self._run.position is not None and math.isfinite(self._run.position.weight)

    def solve_homogenised(self, algorithm: Algorithm, with_rules: bool = True) -> bool:
        """Solve the homogenised relaxation. Returns whether its point was feasible."""
        run, weight = self._run, self._run.weight
        cone = homogenised(run.model, weight, with_rules)
        if algorithm._obstacle(cone) is not None:
            return False
        side = self._solve(cone, algorithm)
        # The homogenised model has no distant sides, so it makes no allowance for them.
        is_trusted = not run.model.program.has_distant_sides
        is_trusted = is_trusted or not unseen_gain(run.aside(subproblem_at(run.model, weight)))
        if (lowest := min(side.bound, side.cost)) > -math.inf and is_trusted and not side.unbounded:
            self._raise_bound(weight / (2 * math.sqrt(-lowest)) if lowest < 0 else math.inf)
        tight = False
        if side.best is not None and side.cost < -cone.cost_tolerance:
            *y, scale = side.best.solution.z
            scale = scale if scale > LOW_ACCURACY * cone.program.scaling.columns[-1] else 1.0
            self._guess = weight / scale
            if side.stopped:
                run.stopped = side.stopped
                run.grant_last_solve()
            run.polish(nearest_support(run.model.rules, np.array(y) / scale), self._guess)
            reached = self._cost(weight / (2 * math.sqrt(-side.cost)))
            tight = run.cost <= reached + LOW_ACCURACY * abs(reached)
        self._record(side)
        return tight

    def find_gain(self, algorithm: Algorithm) -> None:
        """From the least risk upward, until a point has a positive gain."""
        run, weight = self._run, self._guess or 0.0
        for _ in range(_MOST_GROWTHS):
            if self.has_gain or run.finished or self._proven.most_gain <= 0:
                return
            if self._solve_at(weight, algorithm).best is None:
                return
            if not self.has_gain:
                self.bound_gains()
            weight = max(GROWTH * weight, run.weight)

    def iterate(self, algorithm: Algorithm) -> None:
        """Search at the best point's own weight, and under a root wherever more may be had."""
        run, root = self._run, self._ratio.risk.root
        for _ in range(math.ceil(_MOST_SEARCHES * run.options.effort)):
            if run.finished or not self.has_gain:
                return
            if not self._was_tried(run.weight, _SAME if root else run.options.gap):
                self._solve_at(run.weight, algorithm)
                continue
            enough = (1 - _LEAST_PROMISE / run.options.effort) * self._quotient(run.cost)
            lowest, gain = self._found.lowest()
            if not root or lowest >= enough:
                return
            if self._was_tried(weight := self._slope(enough, gain), _SAME):
                return
            self._solve_at(weight, algorithm, briefly=True)

    def close_gap(self, algorithm: Algorithm) -> None:
        """Cut off the outer approximation's worst corner, until the gap is closed."""
        run = self._run
        self._tried.clear()
        for _ in range(_MOST_PROOFS):
            if run.finished or not self.has_gain:
                return
            weight = self._quotient(run.cost - _AIM * (run.cost - run.cutoff))
            if self._ratio.risk.root:
                corner = self._proven.lowest()[1]
                weight = self._slope(weight, corner) if self._tried else run.weight
            if (
                self._was_tried(weight, LOW_ACCURACY)
                or not self._solve_at(weight, algorithm).finished
            ):
                return

    def _slope(self, quotient: float, gain: float) -> float:
        """The slope, at this gain, of the curve on which risk / gain has this value."""
        assert self._run.position is not None
        near = self._run.position.gain
        gain = min(max(gain, near / _FARTHEST), near * _FARTHEST)
        return max(2 * quotient * (quotient * gain - self._ratio.risk.offset), 0.0)

    def _quotient(self, cost: float) -> float:
        """Risk / gain where the model has this cost."""
        return -1 / cost if self._ratio.inverted else cost

    def bound_gains(self) -> None:
        """The range of the gain without the rules, as far as the bound needs it."""
        run, ratio, proven = self._run, self._ratio, self._proven
        if proven.most_gain == math.inf and (ratio.risk.root or not self.has_gain):
            proven.most_gain = self._found.most_gain = ratio.constant - self._least(-1.0)
        if not ratio.risk.root and not ratio.inverted and proven.lowest()[0] < 0:
            proven.least_gain = max(ratio.constant + self._least(1.0), 0.0)
        self._raise_bound(proven.lowest()[0] if proven.most_gain > 0 else math.inf)
        run.record_best()

    def _least(self, sign: float) -> float:
        model, ratio = self._run.model, self._ratio
        program, rules = model.without_smooth_terms, model.rules
        program = replace(program.without_cost(), linear=sign * padded(ratio.linear, program.size))
        bounds = rules.relaxed_bounds(program)
        if not (solution := self._run.solver_for(program).solve(*bounds)).solved:
            return -math.inf
        return solution.bound + float(np.minimum(-sign * ratio.prices, 0.0).sum())

    def _solve_at(self, weight: float, algorithm: Algorithm, briefly: bool = False) -> Run:
        run, gain = self._run, self._run.position.gain if self._run.position else 0.0
        start = run.best.solution.z if run.best else run.start
        model = subproblem_at(run.model, weight, gain)
        has_fees = weight and self.has_gain and self._ratio.prices.any()
        if has_fees and model.rules.vanishing(model.rules.prices < 0).any():
            if 0.0 not in self._tried:  # the least numerator may have the other sign
                return self._solve_at(0.0, algorithm)
            raise ModelError(
                "A count in the ratio's denominator is rewarded at the best ratio, but its entries "
                "may be as small as one likes. Give nonzeros a minimum size with zero_or_at_least."
            )
        side = self._solve(model, algorithm, start, briefly)
        self._tried.append(weight)
        if side.unbounded:
            raise ModelError(
                "The ratio cannot be solved, as its variables can grow without end. Fix their "
                "scale with a constraint such as cp.sum(w) == 1, or bound them."
                + (_CONCAVE if weight < 0 else "")
            )
        if side.bound == math.inf and side.best is None and run.best is None:
            run.raise_bound(math.inf, certified=True)
        self._proven.add(weight, min(side.bound, side.cost) - weight * self._ratio.constant)
        self._found.add(weight, side.cost - weight * self._ratio.constant)
        if (found := side.best) is not None:
            wanted = run.take(found, weight)[1].weight
            wanted = wanted if math.isfinite(wanted) else max(GROWTH * weight, run.weight)
            run.polish(found.support, wanted, found.solution.guess, found.solution.z)
        self._raise_bound(self._proven.lowest()[0])
        self._record(side)
        return side

    def _solve(
        self, model: Model, algorithm: Algorithm, start: Floats | None = None, briefly: bool = False
    ) -> Run:
        given = self._run.options
        options = replace(given, verbose=False, callback=None, gap=given.gap / 4)
        is_for_proofs = given.solver in MIP_SOLVERS and self._run.choice.name is None
        if is_for_proofs and not (isinstance(algorithm, Exact) or model.integer.any()):
            options = replace(options, solver=None, solver_options={})
        neighbour = Neighbour(start, None, None) if briefly and start is not None else None
        return self._execute(model, algorithm, options, self._run.started, start, neighbour)

    def _record(self, side: Run) -> None:
        self._run.record_best()
        if side.stopped:
            raise KeyboardInterrupt if side.stopped == "interrupt" else Stop
        self._run.check_time(grace=True)

    def _was_tried(self, weight: float, near: float) -> bool:
        return any(abs(weight - other) <= near * abs(weight) for other in self._tried)

    def _cost(self, quotient: float) -> float:
        """The model's cost where risk / gain has this value."""
        if not self._ratio.inverted:
            return quotient
        return -1 / quotient if quotient > 0 else -math.inf

    def _raise_bound(self, quotient: float) -> None:
        self._run.raise_bound(self._cost(quotient))
