"""The search on a factor model: the perspective bound, its rounding, and walks on cores."""

from __future__ import annotations

from random import Random

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.rounding import cheapest_support
from cvxcard.model.solution import Guess
from cvxcard.running.run import Perspective, Run
from cvxcard.search.cores.core import Core, most_promising
from cvxcard.search.cores.engine import Fit, Habits, fit_at
from cvxcard.search.cores.kink_table import MOST_KINKS
from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.cores.recentring import SOLVE_EXPONENT, Recentring
from cvxcard.search.factors.decoupling import Decoupling, factor_count
from cvxcard.search.factors.dual import Dual, Response
from cvxcard.search.factors.elimination import expansion_on
from cvxcard.search.factors.perspective_bound import anneal
from cvxcard.search.walks.first_supports import known_supports
from cvxcard.search.walks.paths import Score
from cvxcard.utilities.arrays import Floats, Ints

_FEWEST_COLUMNS = 150  # below this, dense arrays on the columns are as small
_MOST_MULTIPLIERS = 350  # a Newton step takes their number cubed
_WITH_A_DIAGONAL = 0.9  # the share of the counted columns that must have one
_CORE = 300  # columns, half of them from the support: a step then takes about 50 microseconds
_STEPS = 30  # of Newton's method in a fit; the usual number is 3 to 6
_ABSURD = 100  # stakes for each entry: a support whose dual rises so far is taken for infeasible
_FIRST_PRESSURE = 0.02  # the share by which a strained multiplier is raised; it then doubles
_HABITS = Habits(neighbours=0, visits=3, patience=30, kicks=2, votes=2, has_tight_bound=True)
_LEAST_BUDGET, _BUDGET = 3e4, 50  # units of work: about one convex solve, as it grows with the data


def has_factors(model: Model) -> bool:
    structure, rules = model.structure, model.rules
    if structure is None or structure.losses or structure.hinges or rules.has_groups:
        return False
    program = structure.program
    if rules.size < _FEWEST_COLUMNS or program.hessian.deficit.any() or model.program.is_costless:
        return False
    hessians = (program.hessian, *(cap.hessian for cap in structure.caps))
    count = sum(map(factor_count, hessians)) + len(program.row_lower) + len(rules.most)
    diagonal = sum(hessian.separable[rules.columns] for hessian in hessians)
    few = (
        count <= min(_MOST_MULTIPLIERS, rules.size / 2)
        and len(structure.kinks.at) <= MOST_KINKS * program.size
    )
    return bool(few and np.mean(diagonal > 0) >= _WITH_A_DIAGONAL)


def search_factors(run: Run) -> None:
    engine = FactorEngine(run)
    start = engine.rounded_bound()
    if not run.finished:
        budget = engine.work + _LEAST_BUDGET + _BUDGET * run.model.program.entries**SOLVE_EXPONENT
        Recentring(run, engine, budget).run([*known_supports(run), start.support], start)


class FactorEngine:
    habits = _HABITS

    def __init__(self, run: Run) -> None:
        assert run.model.structure is not None
        self._run, self._land = run, Landscape(run.model, run.model.structure)
        self._parts = parts = Decoupling(self._land)
        self._choices = Dual(parts.places, parts.with_choices(), parts.levels(with_limits=True))
        self._levels = parts.levels(with_limits=False)
        self._at_bound: Response
        self._stake = self._pressure = self.work = 0.0

    def rounded_bound(self) -> Fit:
        """Raise the run's bound. Returns its multipliers, and the support that they favour."""
        rules, places = self._land.rules, self._parts.places
        self._at_bound, self._stake, self.work = anneal(self._run, self._parts, self._choices)
        self._run.perspective = Perspective(self._at_bound.multipliers, self._stake)
        multipliers = self._at_bound.multipliers.copy()
        multipliers[places.limits] *= 0.99  # so that the limits are filled
        scores = self._choices.respond(multipliers).scores[:, : rules.size]
        support = cheapest_support(rules, scores, np.zeros(len(rules.prices)))
        return Fit(Score(), support, self._land.origin, multipliers)

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        start = self._at_bound.multipliers if near.score.violation else near.multipliers
        fits = []
        for support in supports:
            fits.append(fit := self._fit(support, start, cutoff))
            if fit is not None and not fit.score.violation:
                cutoff = min(cutoff, fit.score.cost)
        return fits

    def core(self, centre: Fit, random: Random) -> Core:
        """The columns nearest to a change of piece, here or at the bound."""
        rules, limits = self._land.rules, self._parts.places.limits
        self._pressure = (2 * self._pressure + _FIRST_PRESSURE) * bool(centre.score.violation)
        centre = self._pressed(centre) if self._pressure else centre
        multipliers = centre.multipliers.copy()
        multipliers[limits] = self._at_bound.multipliers[limits]
        here, own = self._choices.respond(multipliers), (centre.support, np.arange(rules.size))
        margins = []
        for response in (here, self._at_bound):
            rises = response.scores[:, : rules.size] - response.scores[own]
            rises[own] = np.inf
            margins.append(rises.min(axis=0))
        mix = random.random()
        margin, awake = mix * margins[0] + (1 - mix) * margins[1], centre.support != 0
        inside = min(int(awake.sum()), _CORE // 2)
        slots = np.union1d(
            most_promising(rules, np.where(awake, -margin, -np.inf), inside),
            most_promising(rules, np.where(awake, -np.inf, -margin), _CORE - inside),
        )
        expansion = expansion_on(
            self._parts, self._choices.columns, here, centre, slots, self._stake
        )
        self.work += 3000 + rules.size * (0.2 + len(multipliers) / 1500)
        return Core(rules, centre.support, slots, expansion, self._run.check_time)

    def offer(self, fit: Fit) -> None:
        land, guess = self._land, None
        if land.program is self._run.model.program:
            duals = land.sides.row_duals(fit.multipliers, len(land.program.row_lower))
            guess = Guess(fit.z, duals, land.program.gradient(fit.z) - land.program.pull(duals))
        self._run.offer(fit.support, guess)

    def _pressed(self, centre: Fit) -> Fit:
        """An infeasible support, at the bound's multipliers with the most strained one raised."""
        parts, multipliers = self._parts, self._at_bound.multipliers.copy()
        every = np.arange(len(multipliers))
        priced = np.append(every[parts.places.budgets], every[parts.places.caps])
        if len(priced):
            usual = np.maximum(multipliers[priced], self._stake)
            strained = np.argmax(centre.multipliers[priced] / usual)
            multipliers[priced[strained]] += self._pressure * usual[strained]
            growth = multipliers[parts.places.caps] / self._at_bound.multipliers[parts.places.caps]
            multipliers[parts.places.factors] *= np.append(1.0, growth)[parts.places.owner]
        z, columns = self._land.origin.copy(), self._choices.columns
        layers = np.append(centre.support, np.zeros(len(self._land.uncounted), np.int64))
        z[columns.numbers] += self._choices.respond(multipliers).x[layers, np.arange(len(layers))]
        return centre._replace(z=z, multipliers=multipliers)

    def _fit(self, support: Ints, start: Floats, cutoff: float) -> Fit | None:
        land, parts, rules = self._land, self._parts, self._land.rules
        columns = parts.within(*land.moving(support))
        dual, fixed = (
            Dual(parts.places, columns, self._levels),
            land.levels[0] + rules.price(support),
        )
        start = start.copy()
        start[parts.places.limits] = 0.0
        absurd = (
            self._at_bound.value + land.levels[0] + _ABSURD * self._stake * len(columns.numbers)
        )
        response = dual.maximise(start, 1e-11 * self._stake, _STEPS, min(cutoff, absurd) - fixed)
        self.work += dual.work + 150 + rules.size / 30
        if not fixed + response.value <= cutoff:
            return None
        excess = dual.gradient(response)[parts.places.functions]
        violation = float(np.linalg.norm(np.where(land.equal, excess, excess.clip(min=0))))
        z = land.origin.copy()
        z[columns.numbers] += response.x[0]
        reached = Score(violation, land.levels[0] + response.value)
        return fit_at(rules, support, z, reached, response.multipliers)
