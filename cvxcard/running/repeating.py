"""What one solve of a problem with Parameters leaves for the next, as in a back-test."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcard.bridge.parse import Parser
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.solution import Solution
from cvxcard.running.distant_bounds import allow_for_unseen_slopes
from cvxcard.running.options import Options
from cvxcard.running.run import Neighbour, Perspective, Run, Stop
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import FEASIBILITY

_ATTRIBUTE = "_cvxcard_cache"
_WARM_EFFORT = 0.3  # in back-tests the full effort found nothing more from the last support
_DRIFT = 10.0  # a point that grows or shrinks by more would lose accuracy in a kept solver's units


@dataclass(eq=False)
class SolveCache:
    parser: Parser
    is_lasting: bool = False  # whether the problem holds on to this
    is_solved: bool = False
    perspective: Perspective | None = None
    rules_were_slack: bool = False
    solver: ConvexSolver | None = None  # of the relaxation, while the rules are slack
    largest: float = 1.0  # the largest entry of its first solution, in its units

    def remember(self, run: Run) -> None:
        """After a search."""
        self.is_solved, self.solver, self.perspective = True, None, run.perspective
        self.rules_were_slack = self.is_lasting and _rules_are_slack(run)

    def warm_started(
        self, options: Options, start: Floats | None
    ) -> tuple[Options, Neighbour | None]:
        """Under `warm_start`, the last answer shortens the search, as a neighbour in a sweep."""
        if start is None or not self.is_solved or options.effort != 1:
            return options, None
        return replace(options, effort=_WARM_EFFORT), Neighbour(start, None, None, self.perspective)

    def solve_convex(self, model: Model, options: Options, started: float) -> Run | None:
        """A finished run, if the rules are still slack. None leaves the model to the search."""
        program, rules = model.program, model.rules
        has_solver = options.solver or options.solver_options
        if not self.rules_were_slack or has_solver or options.verbose:
            return None
        if self.solver is None or not _differs_in_vectors(program, self.solver.program):
            self.solver = ConvexSolver(program)
        units = self.solver.program.scaling
        if program is not self.solver.program and model.smooth is None:
            model = replace(model, program=replace(program, units=units))
        run = Run(model, options, started)
        self.solver.deadline = time.perf_counter() + run.seconds_left() / 2
        bounds = rules.relaxed_bounds(program)
        found = self.solver.solve(
            *bounds, linear=program.linear, row_lower=program.row_lower, row_upper=program.row_upper
        )
        shift = program.constant - self.solver.program.constant
        found = replace(found, value=found.value + shift, bound=found.bound + shift)
        run.relaxation = found
        if not _rules_are_slack(run):
            return None

        largest = float(np.abs(found.z / units.columns).max())
        if self.solver.program is program:
            self.largest = largest
        elif not self.largest / _DRIFT <= largest <= self.largest * _DRIFT:
            self.solver = None  # the data have left its units behind
            return self.solve_convex(replace(model, program=program), options, started)

        run.raise_bound(found.bound)
        _take(run, found)
        allow_for_unseen_slopes(run)
        if not run.best or not run.finished:
            return None
        try:
            run.record_best()
        except Stop as stop:
            run.stopped = stop.reason
        run.seconds = time.perf_counter() - started
        return run

    def __reduce__(self) -> Any:
        """A copy of the problem, pickled or not, starts afresh."""
        return type(None), ()


def cache_of(problem: cp.Problem, keep_sets: bool) -> SolveCache:
    """It lives on the problem, as CVXPY's own cache does, and so goes when that goes."""
    cache = getattr(problem, _ATTRIBUTE, None)
    if cache is None or cache.parser.problem is not problem:
        cache = SolveCache(Parser(problem, keep_sets=keep_sets))
        if problem.parameters() and cache.parser.is_lasting:
            cache.is_lasting = True
            setattr(problem, _ATTRIBUTE, cache)
    return cache


def _rules_are_slack(run: Run) -> bool:
    """Whether the run's relaxation obeys the rules, and so is its answer."""
    model, relaxation, rules = run.model, run.relaxation, run.model.rules
    if relaxation is None or not relaxation.solved:
        return False
    if any((model.ratio, model.sets, model.integer.any(), rules.prices.any())):
        return False
    inside = (rules.distances(relaxation.z).min(axis=0) <= model.negligible).all()
    return bool(inside and rules.allows(rules.support_of(relaxation.z, model.negligible)))


def _take(run: Run, found: Solution) -> None:
    """Keep the relaxation's point, after a second solve if entries must become exact zeros."""
    model, rules, z = run.model, run.model.rules, found.z
    exact, rounded = rules.support_of(z), rules.support_of(z, model.negligible)
    ends = np.array([rules.low.min(axis=0), rules.high.max(axis=0)])
    # An entry that merely passes through zero may stay. One at a bound is meant to be zero.
    at_bound = np.any(np.abs(z[rules.columns] - ends) <= model.negligible, axis=0)
    inside = not rules.distances(z).min(axis=0).any() and not np.any(at_bound & (exact != rounded))
    is_feasible = not model.is_lifted and model.program.violation(z) <= FEASIBILITY / 10
    if inside and is_feasible and rules.allows(exact):
        run.keep(Point(exact, found, found.value))
    else:
        run.offer(rounded, found.guess)


def _differs_in_vectors(new: Program, old: Program) -> bool:
    """Whether a solver of the old program can take the new one as an update."""
    if (new.rows.shape, new.cones) != (old.rows.shape, old.cones):
        return False
    matrices = ((new.rows, old.rows), (new.cone_rows, old.cone_rows))
    pairs = [
        (getattr(a, n), getattr(b, n)) for a, b in matrices for n in ("data", "indices", "indptr")
    ]
    pairs += [(new.cone_offset, old.cone_offset), (new.hessian.separable, old.hessian.separable)]
    terms = [list(map(id, program.hessian.terms)) for program in (new, old)]
    return terms[0] == terms[1] and all(np.array_equal(*pair) for pair in pairs)
