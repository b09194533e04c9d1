"""What every tree does between its nodes: report the bound, and settle a single support."""

from __future__ import annotations

import math
import threading
from typing import Any

import numba

from cvxcard.arrays import Floats, Ints
from cvxcard.run import Run
from cvxcard.subproblems.active_set import Guess
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import solve_accurately

_NOTABLE = 0.9  # the history gets a step each time the gap shrinks to this share
_CAREFUL = SolverChoice(None, {"max_step_fraction": 0.8})


class Progress:
    """Raises the run's bound, and keeps its history short."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._cost = self._gap = math.inf

    def report(self, bound: float) -> None:
        """Raises `Stop` if time is up or the callback asks for it."""
        run = self._run
        run.raise_bound(bound)
        gap = run.cost - run.bound
        if run.best and (run.cost < self._cost or gap < _NOTABLE * self._gap or run.finished):
            self._cost, self._gap = run.cost, gap
            run.record_best()
        if not run.finished:
            run.check_time(grace=True)


def compile_in_time(run: Run, kernel: Any, arguments: tuple[Any, ...]) -> None:
    """Wait for a kernel's first compilation, but not past the time limit.

    A compilation that outlasts the limit goes on beside the caller, for the next solve.
    """
    if run.options.time_limit is None or getattr(kernel, "signatures", True):
        return
    signature = tuple(numba.typeof(argument) for argument in arguments)
    compiler = threading.Thread(target=kernel.compile, args=(signature,))
    compiler.start()
    while compiler.is_alive():
        compiler.join(0.02)
        run.check_time()


def bound_on_support(run: Run, support: Ints, whole: Floats | None = None) -> float:
    """A bound on the cost of every point of one support. A better point there is kept."""
    model = run.model
    rules, program = model.rules, model.program
    if not rules.allows(support):
        return math.inf
    lower, upper = rules.bounds(support, program.lower, program.upper)
    if whole is not None:
        lower[model.integer] = upper[model.integer] = whole[model.integer]
    solution = solve_accurately(run.solver, lower, upper)
    if solution.bound == -math.inf and solution.status != "unbounded":
        # One support without a bound spoils the proof. Clarabel stalls less with shorter steps.
        careful = ConvexSolver(program, _CAREFUL, run.solver.deadline).solve(lower, upper)
        solution = careful if careful.bound > -math.inf else solution
    price = rules.price(support)
    if solution.value + price < run.cost:
        guess = Guess(solution.z, solution.row_duals, solution.reduced)
        run.offer(support, guess if solution.solved else None, whole)
    return solution.bound + price
