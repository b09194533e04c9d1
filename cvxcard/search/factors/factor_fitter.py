"""The fitter for a diagonal plus a few factors: Newton's method on the Lagrangian dual.

It starts from the rounded perspective relaxation.
"""

from __future__ import annotations

from random import Random

import numpy as np

from cvxcard.exact.dual.decomposition import has_lagrangian, is_low_rank
from cvxcard.exact.dual.lagrangian import Minima
from cvxcard.model.model import Model
from cvxcard.model.rounding import cheapest_support
from cvxcard.model.solution import Guess
from cvxcard.model.structure import Duals
from cvxcard.running.run import Run
from cvxcard.search import settings
from cvxcard.search.factors.low_rank_dual import LowRankDual
from cvxcard.search.local.fitter import Fit, fit_at
from cvxcard.search.local.schur import working_set_around
from cvxcard.search.local.screening import most_promising
from cvxcard.search.local.terms import Terms
from cvxcard.search.local.working_set import WorkingSet
from cvxcard.search.tabu.budget import budget_for_fits
from cvxcard.search.tabu.restarts import Score
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY, ROUNDING

_FEWEST_COLUMNS = 150  # below this, dense arrays on the columns are as small
_WITH_A_DIAGONAL = 0.9  # the share of the counted columns that must have one
# Nonzeros' costs for each column: a support whose dual rises so far is taken for infeasible.
_INFEASIBLE = 100
_FILLING = 0.99  # of the multipliers of the limits, so that a first support fills them
_FIRST_INCREASE = 0.02  # of the multiplier of a violated constraint; it then doubles


def has_factors(model: Model) -> bool:
    rules = model.rules
    if rules.size < _FEWEST_COLUMNS or rules.has_groups or model.program.is_costless:
        return False
    structure, program = model.structure, model.structure.program
    if structure.losses or structure.hinges or program.cones or program.hessian.deficit.any():
        return False
    hessians = (program.hessian, *(quadratic.hessian for quadratic in structure.quadratics))
    factors = sum(hessian.factor_rows for hessian in hessians)
    rows = factors + len(program.row_lower) + len(rules.most)
    diagonal = sum(hessian.separable[rules.columns] for hessian in hessians)
    is_diagonal = np.mean(diagonal > 0) >= _WITH_A_DIAGONAL
    return bool(is_diagonal and is_low_rank(rows, rules.size) and has_lagrangian(model))


class FactorFitter:
    """A fit's multipliers are the Lagrangian's."""

    depth = settings.FACTORS

    def __init__(self, run: Run) -> None:
        model = run.model
        self._run, self._dual = run, LowRankDual(run)
        self._terms = Terms(model.structure, model.rules, model.program.scaling.columns)
        self._terms.rounds_breakpoints = False  # the reduced costs show the side to take
        self._decomposition, problem = self._dual.decomposition, self._dual.problem
        # The size of each function's largest term, against which its violation is measured.
        slopes = np.abs(problem.linear) + problem.activity_slopes(self._dual.sizes)
        largest = (slopes * self._dual.sizes).max(axis=1)
        self._units = np.where(largest > 0, largest, 1.0)
        self._units[: len(problem.curvature)] = 1.0
        # The nonlinear constraints, which act on the quadratic model only by their multipliers.
        self._priced = np.arange(1, len(problem.breakpoint_weights))
        self._increase = self._work = 0.0
        self.budget = settings.FOR_FACTORS * budget_for_fits(run)

    @property
    def work(self) -> float:
        return self._work + self._dual.work

    def starts(self) -> tuple[list[Ints], Fit]:
        """The rounded perspective relaxation, and the support that its multipliers favour."""
        rules, (root, shares) = self._terms.rules, self._dual.perspective()
        self._run.perspective = self._root = root
        self._root_costs, y = self._reduced_costs(root.v, root.y), root.y.copy()
        y[self._decomposition.limits] *= _FILLING
        shares = shares[:, rules.columns]
        # As many columns are rounded up as the shares add up to.
        last_zero = min(int(shares[0].sum() - 0.5), rules.size - 1)
        shares[0] = np.sort(1 - shares[0])[last_zero] + ROUNDING
        supports = [
            cheapest_support(rules, scores, np.zeros(len(rules.prices)))
            for scores in (-shares, self._reduced_costs(root.v, y))
        ]
        return supports, Fit(Score(), supports[-1], self._decomposition.zero + root.v, y)

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        start = self._root.v, self._root.y
        if not near.score.violation:
            start = near.z - self._decomposition.zero, near.multipliers
        fits = []
        for support in supports:
            fits.append(fit := self._fit(support, start, cutoff))
            if fit is not None and not fit.score.violation:
                cutoff = min(cutoff, fit.score.cost)
        return fits

    def working_set(self, centre: Fit, random: Random) -> WorkingSet:
        """The columns nearest to a change of disjunct, here or at the bound."""
        rules, limits = self._terms.rules, self._decomposition.limits
        if centre.score.violation:
            self._increase = 2 * self._increase + _FIRST_INCREASE
            centre = self._with_raised_multiplier(centre)
        else:
            self._increase = 0.0
        y, own = centre.multipliers.copy(), (centre.support, np.arange(rules.size))
        y[limits] = self._root.y[limits]
        margins = []
        for costs in (
            self._reduced_costs(centre.z - self._decomposition.zero, y),
            self._root_costs,
        ):
            rises = costs - costs[own]
            rises[own] = np.inf
            margins.append(rises.min(axis=0))
        mix = random.random()
        margin, active = mix * margins[0] + (1 - mix) * margins[1], centre.support != 0
        inside = min(int(active.sum()), settings.INSIDE)
        slots = np.union1d(
            most_promising(rules, np.where(active, -margin, -np.inf), inside),
            most_promising(rules, np.where(active, -np.inf, -margin), 2 * settings.INSIDE - inside),
        )
        # A constraint that hardly binds here may be what rules out the supports that look better.
        priced = self._priced
        y[priced] += (1 - mix) * (self._root.y - y)[priced].clip(min=0)
        found, _ = working_set_around(
            self._run, self._terms, centre, self._duals(y), self._root.cost, random, slots
        )
        self._work += 3000 + rules.size * (0.2 + len(y) / 1500)
        return found

    def offer(self, fit: Fit) -> None:
        program, guess = self._terms.program, None
        if program is self._run.model.program:
            duals = self._duals(fit.multipliers).rows
            guess = Guess(fit.z, duals, program.gradient(fit.z) - program.pull(duals))
        self._run.offer(fit.support, guess)

    def _duals(self, y: Floats) -> Duals:
        quadratics = y[1 : len(self._dual.problem.curvature)]
        return Duals(-y[self._decomposition.rows], quadratics, np.zeros(0))

    def _minima(self, v: Floats, y: Floats) -> Minima:
        problem = self._dual.problem
        return problem.minima(y, y @ problem.tangents(v).slopes, self._dual.padding)

    def _reduced_costs(self, v: Floats, y: Floats) -> Floats:
        """Disjuncts x counted columns."""
        rules = self._terms.rules
        return np.where(rules.present, self._minima(v, y).values[:, rules.columns], np.inf)

    def _with_raised_multiplier(self, centre: Fit) -> Fit:
        """An infeasible support, at the bound's multipliers with that of its worst row raised."""
        y, priced = self._root.y.copy(), self._priced
        if len(priced):
            usual = np.maximum(y, self._root.cost / self._units)[priced]
            worst = np.argmax(centre.multipliers[priced] / usual)
            y[priced[worst]] += self._increase * usual[worst]
        disjuncts = self._decomposition.disjuncts(centre.support)
        x = self._minima(self._root.v, y).at[disjuncts, np.arange(len(disjuncts))]
        return centre._replace(z=self._decomposition.zero + x, multipliers=y)

    def _fit(self, support: Ints, start: tuple[Floats, Floats], cutoff: float) -> Fit | None:
        rules, problem, scale = self._terms.rules, self._dual.without_limits, self._root.cost
        moving = np.append(rules.columns[rules.is_active(support)], self._terms.uncounted)
        columns = np.union1d(moving, np.flatnonzero(start[0]))  # so that the tangents stay
        disjuncts = self._decomposition.disjuncts(support)[columns]
        ceiling = self._dual.value + _INFEASIBLE * scale * len(columns)
        point = self._dual.on_support(columns, disjuncts, start, min(cutoff, ceiling))
        self._work += 150 + rules.size / 30
        if not point.value <= cutoff:
            return None
        x = point.minima.at[disjuncts, np.arange(len(columns))]
        violation = 0.0
        if point.is_stalled:  # the dual's value is then only a bound
            values = problem.restricted(columns).values(x, disjuncts)
            excess = np.maximum(values - problem.most, problem.least - values) / self._units
            if (violation := float(np.linalg.norm(excess[1:].clip(min=0)))) <= LOW_ACCURACY:
                return None
        z = self._decomposition.zero.copy()
        z[columns] += x
        return fit_at(
            rules, support, z, Score(violation, point.value - rules.price(support)), point.y
        )
