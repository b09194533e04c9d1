"""The state of one solve, shared by all algorithms: best point, bound, history and clock."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.solution import Guess, Solution
from cvxcard.result import Step, StopReason
from cvxcard.running.log import Log, relative_gap
from cvxcard.running.options import Options
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import Point, solve_on_support
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY, LOW_ACCURACY, ROUNDING

GRACE = 0.1  # seconds past the time limit in which a point may still be finished
_AFTER_CTRL_C = 0.7  # seconds in which a point may still be finished
_FINISHING = 3e-9  # seconds for each matrix entry, kept back for the last solve and the check
_POOL_SIZE = 4  # points; the others stand by if the best fails the final check
_GAP_SHARE = 0.95  # of the gap, so that the user's own evaluation of the point agrees
_ZERO_GAP = ACCURACY / 10  # of the cost: a bound this near closes even a gap of zero
_NOISY_SOLVES = 1e3  # times the accuracy of one solve: what a nearly feasible point may gain


class Stop(Exception):
    """Ends a run early: its time is up, or the callback asked for it."""

    def __init__(self, reason: StopReason = "time_limit") -> None:
        super().__init__(reason)
        self.reason = reason


class Unsuited(Exception):
    """A strategy hands the run on to the next one that applies. The message says why."""


class Perspective(NamedTuple):
    """Where a factor model's dual was highest, and the cost of a typical nonzero there."""

    v: Floats
    y: Floats
    cost: float


class Neighbour(NamedTuple):
    """What a sweep, or the last solve, has found for a model of the same shape."""

    z: Floats
    relaxation: Solution | None
    own_relaxation: Solution | None  # from a model that differs only in its limits or prices
    perspective: Perspective | None = None


class Run:
    """Costs and bounds are those of the model: minimised, with prices, without its offset."""

    def __init__(
        self,
        model: Model,
        options: Options,
        started: float,
        start: Floats | None = None,
        choice: SolverChoice | None = None,
    ) -> None:
        self.model, self.options, self.started, self.start = model, options, started, start
        limit = options.time_limit or math.inf
        self.deadline = started + limit - min(limit / 2, _FINISHING * model.program.entries)
        self.choice = choice or SolverChoice()
        self.rng = np.random.default_rng(options.seed)
        self.log = Log(options.verbose)
        self.history: list[Step] = []
        self.points: list[Point] = []  # best first; the others stand by if it fails the check
        self.bound = -math.inf  # inf proves that there is no solution
        self._trusts_bounds = True  # until a point beats one
        self.unbounded = False
        self.found_by = ""  # the step of the search that gave the best point
        self.relaxation: Solution | None = None
        self.perspective: Perspective | None = None
        self.root: tuple[Any, ...] | None = None  # where the root bound stopped, for the tree
        self.iterate: Floats | None = None  # the last z recorded
        self.neighbour: Neighbour | None = None
        self.stopped: StopReason | None = None
        self.seconds = 0.0
        self.work = 0.0  # counted so far by searches and trees, at about one unit a microsecond

    def __getstate__(self) -> dict[str, Any]:
        """Only the findings travel back from a worker."""
        return {k: v for k, v in vars(self).items() if k not in ("model", "options", "solver")}

    def aside(
        self,
        model: Model,
        share: float = 1.0,
        effort: float = 1.0,
        until: Callable[[Step], bool] | None = None,
    ) -> Run:
        """A silent run on another model, with shares of the time that is left and of the effort."""
        effort *= self.options.effort
        options = replace(self.options, verbose=False, callback=until, effort=effort)
        side = Run(model, options, self.started, choice=self.choice)
        side.deadline = time.perf_counter() + share * self.seconds_left()
        return side

    @cached_property
    def solver(self) -> ConvexSolver:
        return self.solver_for(self.model.program)

    def release(self) -> None:
        """Free the solver's memory. It is built again if need be."""
        vars(self).pop("solver", None)

    def solver_for(self, program: Program) -> ConvexSolver:
        return ConvexSolver(program, self.choice, self.deadline + GRACE / 2)

    @property
    def best(self) -> Point | None:
        return self.points[0] if self.points else None

    @property
    def cost(self) -> float:
        return self.points[0].cost if self.points else math.inf

    @property
    def cutoff(self) -> float:
        """A bound at or above this closes the gap."""
        if not self.points:
            return math.inf
        objective = self.model.objective
        value = objective.value(self.cost)
        allowed = objective.cost(
            value - objective.sense * _GAP_SHARE * self.options.gap * abs(value)
        )
        return min(allowed, self.cost - _ZERO_GAP * abs(self.cost) - self._cost_tolerance)

    @property
    def gap(self) -> float:
        value = self.model.objective.value
        return relative_gap(value(self.cost), value(self.bound)) if self.points else math.inf

    @property
    def _cost_tolerance(self) -> float:
        return self.model.cost_tolerance

    @property
    def finished(self) -> bool:
        """Whether the outcome is proven."""
        return self.unbounded or self.bound >= self.cutoff

    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def check_time(self, grace: bool = False) -> None:
        """Raise `Stop` if time is up. With `grace`, a run that has no point gets a little more."""
        if self.seconds_left() + (GRACE / 2 if grace and not self.points else 0.0) <= 0:
            raise Stop

    @contextmanager
    def ending_early(self, seconds: float) -> Iterator[None]:
        """Within the block, time is up so much sooner."""
        self.release()
        self.deadline -= seconds
        try:
            yield
        finally:
            self.deadline += seconds
            self.solver.deadline = self.deadline + GRACE / 2

    def grant_last_solve(self) -> None:
        """Let the solver finish one point after the time limit or Ctrl-C."""
        if self.stopped == "interrupt" or isinstance(sys.exc_info()[1], KeyboardInterrupt):
            self.deadline = min(self.deadline, time.perf_counter() + _AFTER_CTRL_C)
        self.solver.deadline = max(self.deadline, time.perf_counter()) + GRACE

    def raise_bound(self, bound: float, certified: bool = False) -> None:
        """Take a bound on the cost of every point, unless one that the run holds beats it.

        An overflow proves nothing. So inf counts only if `certified`: from a source that gives it
        for nothing but a solver's certificate, an exhausted tree or a count.
        """
        if not (self.model.provable and self._trusts_bounds and bound > self.bound):
            return
        if bound == math.inf and not certified:
            return
        self.bound = bound
        self.test_bound(self.cost)

    def is_beaten(self, bound: float, cost: float) -> bool:
        """Whether a point of this cost shows the bound to be false."""
        noise = LOW_ACCURACY * abs(cost) + _NOISY_SOLVES * self._cost_tolerance
        return bound > cost + noise + ROUNDING * abs(self.model.program.constant)

    def report_beaten(self, bound: float, cost: float) -> None:
        """A false bound is a bug, here or in a solver. The tests fail on this call."""
        bound, cost = map(self.model.objective.value, (bound, cost))
        self.log.line(f"Discarding the bound {bound:.9g}, as a point has the value {cost:.9g}.")

    def test_bound(self, cost: float) -> None:
        """Discard the bound if a point of this cost beats it. Any other may share its fault."""
        if self.is_beaten(self.bound, cost):
            self.report_beaten(self.bound, cost)
            self.bound, self._trusts_bounds = -math.inf, False

    def offer(
        self, support: Ints, guess: Guess | None = None, whole: Floats | None = None
    ) -> Point:
        """Solve on a support, and keep the point if it obeys the rules and is among the best."""
        point = solve_on_support(self.model, self.solver, support, guess, whole)
        self.keep(point)
        return point

    def keep(self, point: Point) -> None:
        if not self.model.rules.allows(point.support):
            return
        self.unbounded |= point.solution.status == "unbounded"
        if point.solution.solved and all(point.cost != other.cost for other in self.points):
            self.points = sorted([*self.points, point], key=lambda p: p.cost)[:_POOL_SIZE]
            self.test_bound(point.cost)

    def record(
        self,
        z: Floats,
        cost: float,
        infeasibility: float = 0.0,
        penalty: float = math.nan,
        support: Ints | None = None,
        y: Floats | None = None,
    ) -> None:
        """Add an iterate to the history. Raises `Stop` if time is up or the callback says so."""
        rules, objective = self.model.rules, self.model.objective
        self.iterate, keep = z, self.options.keep_iterates
        if support is None:
            support = rules.support_of(z, self.model.negligible)
        nonzero = np.flatnonzero(rules.is_active(support))
        step = Step(
            iteration=len(self.history),
            seconds=time.perf_counter() - self.started,
            cost=objective.value(cost),
            infeasibility=float(infeasibility),
            nonzeros=len(nonzero),
            penalty=float(penalty),
            bound=objective.value(min(self.bound, self.cost)),
            support=tuple(nonzero.tolist()),
            y=y.copy() if keep and y is not None else None,
            _iterate=self._by_name(z) if keep else (),
        )
        self.history.append(step)
        self.log.step(step)
        if self.options.callback is not None and _is_true(self.options.callback(step)):
            raise Stop("callback")
        self.check_time()

    def _by_name(self, z: Floats) -> tuple[tuple[str, Floats], ...]:
        """The value of each of the user's variables."""
        return tuple(
            (name, z[first : first + math.prod(shape)].reshape(shape, order="F").copy())
            for name, first, shape in self.model.names
            if first < self.model.lifted.start
        )

    def record_best(self) -> None:
        """Add the best point and the bound to the history, if either has moved."""
        best, objective = self.best, self.model.objective
        if best is None:
            return
        now = (objective.value(best.cost), objective.value(min(self.bound, best.cost)))
        if not self.history or now != (self.history[-1].cost, self.history[-1].bound):
            self.record(best.solution.z, best.cost, support=best.support)


def _is_true(answer: object) -> bool:
    """Only True stops a run: a callback such as `file.write` returns numbers without meaning to."""
    return isinstance(answer, bool | np.bool_) and bool(answer)
