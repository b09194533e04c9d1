"""Fits by the interior-point method, on the few columns that a support lets move."""

from __future__ import annotations

import math
from random import Random

import numpy as np

from cvxcard.model.model import Model
from cvxcard.running.run import Run, Unsuited
from cvxcard.search import settings
from cvxcard.search.local.fitter import Fit, cost_scale, depth_for, fit_at
from cvxcard.search.local.schur import working_set_around
from cvxcard.search.local.terms import MOST_CARRIED, uncounted_columns
from cvxcard.search.local.working_set import WorkingSet
from cvxcard.search.newton.batch import Batch, gather
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.search.newton.finishing import finish_by_newton, tangent_bound
from cvxcard.search.newton.interior import Goal, Outcome, solve_batch
from cvxcard.search.starts.first_supports import support_near
from cvxcard.search.starts.relaxed import relaxed_point
from cvxcard.search.tabu.budget import budget_for_fits
from cvxcard.search.tabu.restarts import Score
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY

_MOST_ENTRIES = 4e6  # of one batch's features: more would leave the processor's caches
_LARGEST_FIT = 1e8  # entries of one support's features
_CHEAP_RELAXATION = 4e8  # multiplications in one of its steps
_WITH_ROWS = 25  # times as many
_PER_SECOND = 2e8  # times the time that is left: then it takes about a quarter of that
# Of the duality gap and of the equations, relative to the cost's scale.
_FOR_A_FIT = (LOW_ACCURACY, LOW_ACCURACY)
_FOR_A_BOUND = (1e-8, 1e-14)  # what is left of the gradient counts in full, and not squared
_RESCALING = 100  # times the scale: a cost from which a fit is done again


def suits_newton(model: Model) -> bool:
    """Terms that are read, with curvature from somewhere, and few rows besides."""
    structure, rules = model.structure, model.rules
    program = structure.program
    if structure.is_quadratic or program.cones or model.program.is_costless:
        return False
    if len(uncounted_columns(program, rules)) + len(program.row_lower) > MOST_CARRIED:
        return False
    is_curved = program.hessian.diagonal[rules.columns].all()
    return bool(structure.losses or structure.hinges or structure.quadratics or is_curved)


class NewtonFitter:
    def __init__(self, run: Run) -> None:
        self._run, self._terms = run, DenseTerms(run.model)
        self.depth, self.work = depth_for(self._terms), 0.0
        self.budget = budget_for_fits(run)
        self._scale = 1 / run.model.program.scaling.cost  # until a fit shows better

    def starts(self) -> tuple[list[Ints], Fit]:
        """Under prices, ever fewer of the largest entries: a descent drops only a few a step."""
        terms, rules = self._terms, self._terms.rules
        near = Fit(Score(), rules.empty_support(), terms.origin, np.zeros(len(terms.equal)))
        near = self._relaxation(near) or near
        rounded = support_near(self._run.model, near.z)
        sizes = (np.abs(near.z - terms.origin) / terms.sizes)[rules.columns] * (rounded != 0)
        rank, supports = np.argsort(np.argsort(-sizes, kind="stable")), []
        count = np.count_nonzero(sizes) if rules.prices.any() else 0
        while (count := count // settings.THINNING) > 0:
            supports.append(np.where(rank < count, rounded, 0))
        return [*supports, rounded], near

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        terms, rules = self._terms, self._terms.rules
        fits: list[Fit | None] = [None] * len(supports)
        ranges = [terms.moving(support) for support in supports]
        width = len(terms.uncounted) + max(len(moving[0]) for moving in ranges)
        if (entries := width * (terms.residuals + width) + 1) > _LARGEST_FIT:
            raise Unsuited("the support is too large for dense arrays")
        prices = np.array([rules.price(support) for support in supports])
        together = max(1, int(_MOST_ENTRIES / (entries + width**3 / 50)))
        for first in range(0, len(supports), together):
            span = slice(first, first + together)
            batch = gather(terms, ranges[span])
            outcome = self._solve(batch, near, _FOR_A_FIT, cutoff - prices[span])
            for number in np.flatnonzero(outcome.cost < math.inf):
                z = terms.origin.copy()
                np.add.at(z, batch.columns[number], outcome.x[number])
                reached = Score(outcome.violation[number], outcome.cost[number])
                support, multipliers = supports[first + number], outcome.multipliers[number]
                fits[first + number] = fit_at(rules, support, z, reached, multipliers)
        return fits

    def working_set(self, centre: Fit, random: Random) -> WorkingSet:
        duals = self._terms.duals(centre.multipliers)
        found, work = working_set_around(self._run, self._terms, centre, duals, self._scale, random)
        self.work += work
        return found

    def offer(self, fit: Fit) -> None:
        point = finish_by_newton(self._run, self._terms, fit, self._scale)
        if point is None:
            self._run.offer(fit.support)
        else:
            self._run.keep(point)

    def _relaxation(self, at_zero: Fit) -> Fit | None:
        """The fit without the rules, where that is cheap. It raises the run's bound."""
        run, terms, rules = self._run, self._terms, self._terms.rules
        width = rules.size + len(terms.uncounted)
        is_sparse = width**2 > 10 * run.model.program.entries
        if self._relaxation_pays(width) and not (is_sparse and width > MOST_CARRIED):
            lower, upper = rules.relaxed_bounds(terms.program)
            lower = np.maximum(lower, terms.program.lower)
            upper = np.minimum(upper, terms.program.upper)
            batch = gather(
                terms, [(np.arange(rules.size), lower[rules.columns], upper[rules.columns])]
            )
            outcome = self._solve(batch, at_zero, _FOR_A_BOUND, np.array([math.inf]))
            if outcome.violation[0] <= LOW_ACCURACY:
                run.raise_bound(
                    tangent_bound(terms, batch, outcome, self._scale) + rules.lowest_price
                )
                z = terms.origin.copy()
                z[batch.columns[0]] += outcome.x[0]
                return Fit(
                    Score(0.0, outcome.cost[0]), rules.support_of(z), z, outcome.multipliers[0]
                )
        elif not is_sparse:
            return None
        # The solver is quick on sparse data, and has the proof of infeasibility or the ray.
        solution = relaxed_point(run)
        z = np.clip(solution.z[: len(terms.origin)], terms.program.lower, terms.program.upper)
        if not solution.solved:
            return None
        duals = terms.structure.duals(solution)
        multipliers = np.append(terms.sides.multipliers(duals.rows), duals.quadratics)
        return Fit(Score(0.0, solution.value), rules.support_of(z), z, multipliers)

    def _relaxation_pays(self, width: int) -> bool:
        run, terms = self._run, self._terms
        step = width**2 * (terms.residuals + width * (1 + len(terms.breakpoints)))
        most = _CHEAP_RELAXATION * min(run.options.effort, 1) ** 2
        has_rows = len(terms.equal) > terms.sides.nonlinear
        if not has_rows and width > terms.residuals and not terms.program.hessian.separable.any():
            return False  # it would only interpolate the data, which is no start and no bound
        # On dense data it is far cheaper than the convex solve, and rows make it a good start.
        if has_rows and width**2 <= 4 * run.model.program.entries:
            most *= _WITH_ROWS
        return step <= min(most, _PER_SECOND * run.seconds_left())

    def _solve(
        self, batch: Batch, near: Fit, accuracy: tuple[float, float], cutoffs: Floats
    ) -> Outcome:
        terms = self._terms
        step = (near.z - terms.origin)[batch.columns]
        zoom = (np.abs(near.z - terms.origin) / terms.sizes)[terms.rules.columns]
        sizes = terms.sizes[batch.columns] * (zoom @ zoom / zoom.sum() if zoom.any() else 1.0)
        prior = np.zeros(len(terms.equal))
        if not near.score.violation:
            self._scale, prior = cost_scale(self._run.model, near), near.multipliers
        goal = Goal(sizes, self._scale, *accuracy, cutoffs, self._run.check_time)
        outcome = solve_batch(terms, batch, step, prior, goal)
        width, residuals = step.shape[1], batch.features.shape[2] + batch.hinge_features.shape[2]
        each = (
            3 + residuals * (0.04 + width * (width + 30) / 1.5e4) + width**2 * (width + 200) / 2e4
        )
        self.work += 10_000 + outcome.iterations * each
        size = min(map(self._run.model.objective.magnitude, outcome.cost))
        if _RESCALING * self._scale < size < math.inf and outcome.violation.min() > LOW_ACCURACY:
            self._scale = size  # the penalties were too soft for a cost so far above the last
            return self._solve(batch, near._replace(score=Score()), accuracy, cutoffs)
        return outcome
