"""A large support moves in batches: a walk on a core of its weakest entries and the best others.

One dense factorisation of the support then serves hundreds of moves.
"""

from __future__ import annotations

import math
from dataclasses import replace
from random import Random

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.solution import Guess, Solution
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.cores.core import Core
from cvxcard.search.cores.engine import Fit, Habits, fit_at
from cvxcard.search.cores.recentring import Recentring
from cvxcard.search.walks.first_supports import known_supports, support_near
from cvxcard.search.walks.paths import Score
from cvxcard.search.wide.schur import core_around
from cvxcard.subproblems.active_set import solve_active_set
from cvxcard.subproblems.support import Point, solve_accurately
from cvxcard.utilities.arrays import Ints

_MOST_CARRIED = 300  # rows and uncounted columns, which every factorisation carries
_LARGEST_SUPPORT = 6000  # its dense arrays then take about 1.5 GB
_WIDE = 1e6  # the limit times the columns: the tableau's step then takes a millisecond
_GROWTH, _LEAST_GROWTH = 0.15, 50  # of the support, and in entries, from one core
_HABITS = Habits(neighbours=0, visits=1, patience=40, kicks=0, votes=1)
_LEAST_BUDGET, _BUDGET = 3e5, 10  # units of work; the second for each pair of a support's entries


def suits_batches(model: Model) -> bool:
    program, rules = model.program, model.rules
    carried = program.size - rules.size + len(program.row_lower)
    curved = rules.size and program.hessian.diagonal[rules.columns].all()
    return bool(curved and carried <= _MOST_CARRIED and not program.cones and not rules.has_groups)


def has_wide_limit(model: Model) -> bool:
    rules = model.rules
    most = rules.most.min() if len(rules.most) == 1 else 0
    wide = _WIDE <= most * rules.size < rules.size**2 and most >= 4 * _LEAST_GROWTH
    return bool(wide and suits_batches(model))


def search_in_batches(run: Run) -> None:
    model, engine = run.model, BatchEngine(run)
    program, rules = model.program, model.rules
    z = np.clip(0.0, *rules.bounds(rules.rest(), program.lower, program.upper))
    near = Fit(Score(), rules.rest(), z, np.zeros(len(program.row_lower)))
    supports = known_supports(run) or [rules.rest()]
    if not run.best and (program.violation(z) > 0 or not rules.allows(rules.rest())):
        if not len((relaxation := relax(run)).z) or run.finished:
            return
        supports = [*known_supports(run), support_near(model, relaxation.z)]
        near = near._replace(z=relaxation.z, multipliers=relaxation.row_duals)
    size = min(rules.most.min(initial=np.inf), rules.size / 4, _LARGEST_SUPPORT)
    Recentring(run, engine, _LEAST_BUDGET + _BUDGET * size**2).run(supports, near)
    relax(run, cheaply=True)


class BatchEngine:
    habits = _HABITS

    def __init__(self, run: Run) -> None:
        self._run, self.work = run, 0.0

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        return [self._fit(support, near) for support in supports]

    def core(self, centre: Fit, random: Random) -> Core:
        awake = int(np.count_nonzero(centre.support))
        core, work = core_around(self._run, centre, random)
        self.work += work
        # A walk that adds every column of its core would no longer be greedy.
        rules = core.rules
        load = rules.load(core.support)
        room = max(_LEAST_GROWTH, math.ceil(_GROWTH * awake))
        core.rules = replace(
            rules, most=np.minimum(rules.most, np.maximum(load, rules.least) + room)
        )
        return core

    def offer(self, fit: Fit) -> None:
        """A fit of this engine is exact already."""
        program, rules = self._run.model.program, self._run.model.rules
        reduced = program.gradient(fit.z) - program.pull(fit.multipliers)
        value = fit.score.cost - rules.price(fit.support)
        solution = Solution("solved", value, -math.inf, fit.z, fit.multipliers, reduced=reduced)
        self._run.keep(Point(fit.support, solution, fit.score.cost))

    def _fit(self, support: Ints, near: Fit) -> Fit | None:
        run = self._run
        program, rules = run.model.program, run.model.rules
        lower, upper = rules.bounds(support, program.lower, program.upper)
        if (size := int(np.sum(lower < upper))) > _LARGEST_SUPPORT:
            raise Unsuited("the support is too large for dense arrays")
        reduced = program.gradient(near.z) - program.pull(near.multipliers)
        inside = np.minimum(1e-3 * program.scaling.columns, (upper - lower) / 2)
        woken = np.zeros(program.size, bool)
        woken[rules.columns[support != near.support]] = True
        z = np.where(woken, np.clip(near.z, lower + inside, upper - inside), near.z)
        guess = Guess(z, near.multipliers, reduced)
        solution = solve_active_set(
            program,
            lower,
            upper,
            guess,
            rounds=12,
            largest=2 * size + _MOST_CARRIED,
            deadline=run.deadline,
        )
        self.work += 2000 + size**2 * (0.1 + size / 2e4)
        if not solution.solved:
            before = run.solver.work
            solution = solve_accurately(run.solver, lower, upper)
            self.work += run.solver.work - before
        if not solution.solved:
            return None
        return fit_at(rules, support, solution.z, Score(0.0, solution.value), solution.row_duals)
