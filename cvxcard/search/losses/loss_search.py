"""The search on sums of losses: fits by the interior-point method, moves priced on the Hessian."""

from __future__ import annotations

import math
from random import Random

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.rules import Rules
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.cores.core import Core
from cvxcard.search.cores.engine import FEASIBLE, Fit, Habits, fit_at
from cvxcard.search.cores.kink_table import MOST_KINKS
from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.cores.recentring import SOLVE_EXPONENT, Recentring
from cvxcard.search.losses.batch import Batch, gather
from cvxcard.search.losses.finishing import finish_by_newton, tangent_bound
from cvxcard.search.losses.interior import Goal, Outcome, solve_batch
from cvxcard.search.losses.newton_model import NewtonModel
from cvxcard.search.walks.first_supports import known_supports, support_near
from cvxcard.search.walks.paths import Score
from cvxcard.utilities.arrays import Floats, Ints

_MOST_CARRIED = 150  # rows and uncounted columns, which every fit carries as dense arrays
_MOST_ENTRIES = 4e6  # of one batch's features: more would leave the processor's caches
_LARGEST_FIT = 1e8  # entries of one support's features
_CHEAP_RELAXATION = 4e8  # multiplications in one of its steps
_WITH_ROWS = 25  # times as many
_PER_SECOND = 2e8  # times the time that is left: then it takes about a quarter of that
_SMALL = 1e5  # entries: the convex solve then takes well under a second
_ACCURACY = (1e-6, 1e-6)  # of a fit's gap and equations, relative to the stake
_FOR_A_BOUND = (1e-8, 1e-14)  # what is left of the gradient counts in full, and not squared
_LEAST_BUDGET, _BUDGET = 1e5, 600  # units of work: a few convex solves, as they grow with the data
_SMOOTH_KICKS = 0.15  # units for each entry: on a smooth loss, later restarts seldom gain 1%
_THINNING = 3  # between the sizes of two first supports; a descent soon bridges that
_SMOOTH = Habits(neighbours=4, visits=2, patience=5, kicks=0, votes=2)  # the model is accurate
_LARGE_AND_SMOOTH = _SMOOTH._replace(votes=1)  # there each restart costs as much as the answer did
_WITH_MULTIPLIERS = Habits(neighbours=6, visits=4, patience=20, kicks=1, votes=4)
_KINKED = Habits(neighbours=8, visits=8, patience=30, kicks=1, votes=6)  # and here it is rough


def has_losses(model: Model) -> bool:
    """Losses, caps or kinks, with curvature from somewhere, and few rows besides."""
    structure, rules = model.structure, model.rules
    if structure is None or structure.is_quadratic or not rules.size or model.program.is_costless:
        return False
    program = structure.program
    curved = structure.losses or structure.hinges or structure.caps
    uncounted = int(np.sum(program.lower < program.upper)) - rules.size
    return bool(curved or program.hessian.diagonal[rules.columns].all()) and (
        uncounted + len(program.row_lower) <= _MOST_CARRIED
        and len(structure.kinks.at) <= MOST_KINKS * program.size
    )


@np.errstate(all="ignore")  # a cost without a minimum, such as -log(x), sends fits to overflow
def search_losses(run: Run) -> None:
    engine, entries = LossEngine(run), run.model.program.entries
    search = Recentring(run, engine, _LEAST_BUDGET + _BUDGET * entries**SOLVE_EXPONENT)
    given, near = known_supports(run), engine.relaxation() or engine.at_rest()
    if run.finished:
        return
    for_kicks = _LEAST_BUDGET + _SMOOTH_KICKS * entries if engine.is_smooth else math.inf
    rounded = support_near(run.model, near.z)
    search.run([*given, *engine.thinned(rounded, near.z), rounded], near, for_kicks)
    # A limit with room to spare asks for the proof, and a small model can afford a bound.
    unbounded = run.bound == -math.inf and entries <= _SMALL
    if (
        run.best
        and not run.finished
        and (unbounded or _has_room(run.model.rules, run.best.support))
    ):
        relax(run)


def _has_room(rules: Rules, support: Ints) -> bool:
    load = rules.load(support)
    plain = not rules.prices.any() and not rules.sizes.size.any()
    return plain and bool(np.all(load + 1 <= rules.most))


class LossEngine:
    def __init__(self, run: Run) -> None:
        assert run.model.structure is not None
        self._run, self._land = run, Landscape(run.model, run.model.structure)
        priced = self._land.structure.caps or len(self._land.kinks.at)
        self.is_smooth = not self._land.hinges and not priced
        self.habits = _KINKED if self._land.hinges else _WITH_MULTIPLIERS if priced else _SMOOTH
        if self.is_smooth and run.model.program.entries > 3 * _SMALL:
            self.habits = _LARGE_AND_SMOOTH
        self.work = 0.0
        self._stake = 1 / run.model.program.scaling.cost  # until a fit shows better

    def at_rest(self) -> Fit:
        land = self._land
        return Fit(Score(), land.rules.rest(), land.origin, np.zeros(len(land.equal)))

    def relaxation(self) -> Fit | None:
        """The fit without the rules, where that is cheap. It raises the run's bound."""
        land, rules = self._land, self._land.rules
        width, entries = rules.size + len(land.uncounted), self._run.model.program.entries
        effort = width**2 * (land.residuals + width * (1 + len(land.kinks.at)))
        # On dense data it is far cheaper than the convex solve, and rows make it a good start.
        worthwhile = len(land.equal) and width**2 <= 4 * entries
        most = min(
            _CHEAP_RELAXATION * (_WITH_ROWS if worthwhile else 1),
            _PER_SECOND * self._run.seconds_left(),
        )
        if effort > most:
            return None
        hull = (np.arange(rules.size), rules.low.min(axis=0), rules.high.max(axis=0))
        batch, near = gather(land, [hull]), self.at_rest()
        outcome = self._solve(batch, near, _FOR_A_BOUND, np.array([math.inf]))
        if not outcome.violation[0] <= FEASIBLE:
            solution = relax(self._run)  # for a proof that it is infeasible, or a ray
            return near._replace(z=solution.z[: len(land.origin)]) if solution.solved else None
        self._run.raise_bound(tangent_bound(land, batch, outcome, self._stake) + rules.lowest_price)
        z = land.origin.copy()
        z[batch.columns[0]] += outcome.x[0]
        return Fit(Score(0.0, outcome.cost[0]), rules.support_of(z), z, outcome.multipliers[0])

    def thinned(self, support: Ints, z: Floats) -> list[Ints]:
        """Under prices, ever fewer of the largest entries: a descent drops only a few a step."""
        land, rules = self._land, self._land.rules
        sizes = (np.abs(z - land.origin) / land.sizes)[rules.columns] * (support != 0)
        rank = np.argsort(np.argsort(-sizes, kind="stable"))
        count, supports = np.count_nonzero(sizes) * rules.prices.any(), []
        while (count := count // _THINNING) > 0:
            supports.append(np.where(rank < count, support, 0))
        return supports

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        land, rules = self._land, self._land.rules
        fits: list[Fit | None] = [None] * len(supports)
        pieces = [land.moving(support) for support in supports]
        width = len(land.uncounted) + max(len(piece[0]) for piece in pieces)
        if (entries := width * (land.residuals + width) + 1) > _LARGEST_FIT:
            raise Unsuited("the support is too large for dense arrays")
        prices = np.array([rules.price(support) for support in supports])
        together = max(1, int(_MOST_ENTRIES / (entries + width**3 / 50)))
        for first in range(0, len(supports), together):
            span = slice(first, first + together)
            batch = gather(land, pieces[span])
            outcome = self._solve(batch, near, _ACCURACY, cutoff - prices[span])
            for number in np.flatnonzero(outcome.cost < math.inf):
                z = land.origin.copy()
                np.add.at(z, batch.columns[number], outcome.x[number])
                reached = Score(outcome.violation[number], outcome.cost[number])
                support, multipliers = supports[first + number], outcome.multipliers[number]
                fits[first + number] = fit_at(rules, support, z, reached, multipliers)
        return fits

    def core(self, centre: Fit, random: Random) -> Core:
        land = self._land
        core = NewtonModel(land, centre, random, self._stake).core(self._run.check_time)
        entries = sum(part.entries for part in (*land.losses, *land.hinges))
        awake = np.count_nonzero(centre.support)
        self.work += (
            1500 + entries * (1 + awake / 15) / 1000 + core.program.size**2 * land.residuals / 3e4
        )
        return core

    def offer(self, fit: Fit) -> None:
        point = finish_by_newton(self._run, self._land, fit, self._stake)
        if point is None:
            self._run.offer(fit.support)
        else:
            self._run.keep(point)

    def _solve(
        self, batch: Batch, near: Fit, accuracy: tuple[float, float], cutoffs: Floats
    ) -> Outcome:
        land = self._land
        step = (near.z - land.origin)[batch.columns]
        relative = np.abs(near.z - land.origin) / land.sizes
        zoom = relative[land.rules.columns]
        zoom = float(zoom @ zoom / zoom.sum()) if zoom.any() else 1.0
        if near.score.cost < math.inf and not near.score.violation:
            self._stake = max(abs(near.score.cost), 1e-3 / self._run.model.program.scaling.cost)
        prior = near.multipliers * (not near.score.violation)
        goal = Goal(
            zoom * land.sizes[batch.columns], self._stake, *accuracy, cutoffs, self._run.check_time
        )
        outcome = solve_batch(land, batch, step, prior, goal)
        width = step.shape[1]
        each = (
            3
            + land.residuals * (0.04 + width * (width + 30) / 1.5e4)
            + width**2 * (width + 200) / 2e4
        )
        self.work += 2500 + outcome.iterations * each
        return outcome
