"""Each support by the convex solver, or by the active-set method where the model is quadratic."""

from __future__ import annotations

import math
from functools import cached_property
from random import Random

import numpy as np

from cvxcard.model.elastic import elastic
from cvxcard.model.solution import Solution
from cvxcard.model.structure import unread
from cvxcard.running.run import Run
from cvxcard.search import settings
from cvxcard.search.local.fitter import Fit, cost_scale, depth_for, fit_at
from cvxcard.search.local.schur import working_set_around
from cvxcard.search.local.terms import Terms
from cvxcard.search.local.working_set import WorkingSet
from cvxcard.search.starts.first_supports import support_near
from cvxcard.search.starts.relaxed import relaxed_point
from cvxcard.search.tableau.suitability import is_curved
from cvxcard.search.tabu.budget import budget_for_fits
from cvxcard.search.tabu.restarts import Score
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.kkt import LARGEST_DENSE
from cvxcard.subproblems.support import polished, solve_accurately, solve_on_support
from cvxcard.utilities.arrays import Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY

_ROUNDS = 12  # of the active-set method, after a batch of moves
_MOST_FAILURES = 3  # after so many, the rows are taken to be too degenerate for that method
_INSIDE = 1e-3  # in scaled units: how far off its bound a new entry is guessed to lie
_SLOWDOWN = 5  # an interior-point solve against the work that the solver counts for it


class ConicFitter:
    """A fit's multipliers are its whole `Solution`."""

    def __init__(self, run: Run) -> None:
        model, rules = run.model, run.model.rules
        self._run, self._terms = run, Terms(model.structure, rules, model.program.scaling.columns)
        self.depth, self.work = depth_for(self._terms), 0.0
        self._is_quadratic = (
            not model.program.cones and model.structure.is_quadratic and is_curved(model)
        )
        self._failures = 0  # of the active-set method, in a row
        self.budget = budget_for_fits(run)

    def starts(self) -> tuple[list[Ints], Fit]:
        """On an exact model a descent from nothing is a good start, and spares the relaxation."""
        model, empty = self._run.model, self._run.model.rules.empty_support()
        program = model.program
        if self.depth is settings.QUADRATIC and self._is_quadratic and model.rules.allows(empty):
            z = np.clip(0.0, *model.rules.bounds(empty, program.lower, program.upper))
            near = self._fit_at(empty, program.without_duals(z, "failed"), math.inf)
            if (fit := self._fit(empty, near)) is not None:
                return [empty], fit
        relaxation = relaxed_point(self._run)
        support = support_near(model, relaxation.z)
        return [support], self._fit_at(support, relaxation, math.inf)

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        """Solves are dear, so the first that beats the centre's cost ends them."""
        fits: list[Fit | None] = []
        for support in supports:
            self._run.check_time(grace=True)
            fit = self._fit(support, near)
            if fit is None and near.score.violation and self._run.best is None:
                fit = self._violation(support)
            fits.append(fit)
            if fit and cutoff <= near.score.cost < math.inf and fit.score.beats(near.score):
                break
        return fits

    def working_set(self, centre: Fit, random: Random) -> WorkingSet:
        terms, solution = self._terms, centre.multipliers
        scale = cost_scale(self._run.model, centre)
        if 0 < centre.score.violation < math.inf:
            terms, scale = self._elastic[1], centre.score.violation
        z = np.clip(solution.z[: terms.program.size], terms.program.lower, terms.program.upper)
        duals = terms.structure.duals(solution)
        found, work = working_set_around(
            self._run, terms, centre._replace(z=z), duals, scale, random
        )
        self.work += work
        return found

    def offer(self, fit: Fit) -> None:
        run, program = self._run, self._run.model.program
        lower, upper = run.model.rules.bounds(fit.support, program.lower, program.upper)
        exact = polished(run.solver, fit.multipliers, lower, upper)
        run.keep(solve_on_support(run.model, run.solver, fit.support, known=exact))

    def _fit(self, support: Ints, near: Fit) -> Fit | None:
        run, before = self._run, self._run.solver.work
        program, rules = run.model.program, run.model.rules
        lower, upper = rules.bounds(support, program.lower, program.upper)
        if self._is_quadratic and self._failures < _MOST_FAILURES and len(near.z) == program.size:
            inside = np.minimum(_INSIDE * program.scaling.columns, (upper - lower) / 2)
            new, z = rules.columns[support != near.support], near.z.copy()
            z[new] = np.clip(z, lower + inside, upper - inside)[new]
            guess = near.multipliers.guess._replace(z=z)
            # Each working set factors a system of this order anyway.
            solution = solve_accurately(run.solver, lower, upper, guess, _ROUNDS, LARGEST_DENSE)
            self._failures = self._failures + 1 if run.solver.work > before else 0
            active = np.count_nonzero(support)
            self.work += 2000 + 3 * np.sum(lower < upper) + active**2 * (0.1 + active / 2e4)
        else:
            solution = run.solver.solve(lower, upper)
        self.work += _SLOWDOWN * (run.solver.work - before)
        run.unbounded |= solution.status == "unbounded"
        return self._fit_at(support, solution, 0.0) if solution.solved else None

    def _violation(self, support: Ints) -> Fit | None:
        solver, before = self._elastic[0], self._elastic[0].work
        program = solver.program
        solution = solver.solve(
            *self._run.model.rules.bounds(support, program.lower, program.upper)
        )
        self.work += _SLOWDOWN * (solver.work - before)
        if not solution.solved:
            return None
        return Fit(Score(max(solution.value, LOW_ACCURACY), 0.0), support, solution.z, solution)

    def _fit_at(self, support: Ints, solution: Solution, violation: float) -> Fit:
        reached = Score(violation, solution.value)
        return fit_at(self._run.model.rules, support, solution.z, reached, solution)

    @cached_property
    def _elastic(self) -> tuple[ConvexSolver, Terms]:
        """Until a support is feasible, the cost is the violation of the constraints."""
        widened = elastic(self._run.model.program)
        terms = Terms(unread(widened), self._run.model.rules, widened.scaling.columns)
        return self._run.solver_for(widened), terms
