"""A multi-start local search over sets that are known by their projection.

Descents go from site to site (see `landing` and `set_moves`). They begin in turn where ADMM ends
from a random point, and at the best site whose neighbours are not known yet. A site is solved only
if its estimate (see `set_screen`) is promising.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxcard.algorithms.copies import Copies
from cvxcard.algorithms.endgame import finish
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.search.projection.landing import Landing, Site
from cvxcard.search.projection.set_bounds import (
    bound_by_hulls,
    keep_projection_of_zero,
    solve_by_one_projection,
)
from cvxcard.search.projection.set_moves import Moves
from cvxcard.search.projection.set_screen import Screen, fits_screen
from cvxcard.search.projection.site_solves import move_by_admm, solve_at
from cvxcard.search.tabu.restarts import Restarts, Score
from cvxcard.subproblems.pulling import pulling_for
from cvxcard.subproblems.splitting import split
from cvxcard.utilities.arrays import Floats

_HITS = 12  # descents without a gain
_WORK = 4e4  # projections of a small set, at effort 1: a few seconds
_SMALL = 300  # entries: a larger model's projections count as several
_SOLVE_WORK = 30  # a convex solve takes about as long as this many projections
_PROJECTION = 60  # in the run's units of work
_SOLVES = 16  # around one site, in the order of the estimates
_START_STEPS = 36  # of ADMM for a start: three weights, each for one round
_START_WEIGHTS = (0.1, 1.0)  # of the natural one: a light weight looks far, a heavy one stays near
_NEARLY = 1e-3  # from this residual the final solve, which takes more steps, may still get there
_RELAXING = 0.3  # of a time limit: the relaxation is only a start and a weak bound
_GAIN = 1e-6  # a smaller relative gain is within the error of an estimate


def search_with_sets(run: Run) -> None:
    model = run.model
    if solve_by_one_projection(run):
        run.record_best()
        return
    if run.options.time_limit:  # the relaxation may take all of the time
        keep_projection_of_zero(run)
    with run.solver.hurried(_RELAXING):
        if (relaxation := relax(run)).status == "infeasible":
            return
    if all(the_set.convex for _, the_set in model.sets) and not model.rules.size:
        run.offer(model.rules.rest())
    else:
        centre = relaxation.z if relaxation.solved else np.zeros(model.program.size)
        with np.errstate(invalid="ignore", over="ignore"):
            (search := _Search(run, centre)).go()
        run.work += _PROJECTION * search.work
    run.record_best()


class _Best(NamedTuple):
    score: Score


class _Search:
    def __init__(self, run: Run, centre: Floats) -> None:
        self.run, self.model, self.centre = run, run.model, centre
        self.size, self.copies = run.model.without_smooth_terms.size, Copies(run.model)
        self.landing = Landing(run, centre[: self.size])
        self.sites: dict[bytes, Site] = {}
        self.steps = 0.0  # of ADMM and the solver, in projections
        self.step_work = _SOLVE_WORK if run.model.program.cones else 1
        self.screen = self.moves = None
        if fits_screen(self.model):
            self.screen = Screen(run, centre[: self.size], self.landing.reach)
            self.moves = Moves(self.landing, self.screen, self._judged)
        program = self.model.program
        self.whole = pulling_for(
            program, self.copies.columns, program.lower, program.upper, run.solver
        )

    @property
    def work(self) -> float:
        return (self.landing.count + self.steps) * (1 + self.size / _SMALL)

    def _must_stop(self) -> bool:
        return self.run.finished or self.work > _WORK * self.run.options.effort

    def go(self) -> None:
        run = self.run
        for given in (run.start, run.neighbour.z if run.neighbour else None):
            if given is not None:
                finish(run, given)
                run.record_best()
                self._fresh(given)
        first = self._fresh(self.centre)
        if run.best is None:
            self._descend(first)
        if (hulled := bound_by_hulls(run)) is not None and not run.finished:
            self.centre = hulled
            self._fresh(hulled)
        restarts = Restarts[_Best](run, temperature=0.0)
        restarts.add(self._restart(0))
        restarts.repeat(lambda *_: self._restart(restarts.descents), _HITS, self._must_stop)

    def _restart(self, turn: int) -> _Best:
        """No site is expanded twice, so a descent that gains nothing stands for a hit."""
        site = self._most_promising() if turn % 2 and self.moves else None
        self._descend(site or self._start(turn))
        return _Best(Score(0.0, self.run.cost) if self.run.best else Score())

    def _gains(self, cost: float, before: float) -> bool:
        return cost < before - _GAIN * abs(cost) - self.model.cost_tolerance

    def _start(self, turn: int) -> Site:
        """A short run of ADMM on all the sets and rules: from the centre, and then from noise."""
        rng, z, columns = self.run.rng, self.centre.copy(), self.copies.columns
        if turn:
            spread = np.abs(z[columns]).mean() + self.landing.reach[columns] * rng.random()
            z[columns] = rng.random() * z[columns] + spread * rng.standard_normal(len(columns))
        origin, z[columns] = z.copy(), self._copies_of(z[columns], 0.0)
        weight = self.whole.natural_weight(z) * np.exp(rng.uniform(*np.log(_START_WEIGHTS)))
        steps: dict[str, Any] = {"tolerance": _NEARLY, "most": _START_STEPS, "extrapolate": False}
        if (found := split(self.whole, self._copies_of, origin, weight, **steps)) is not None:
            self.steps += found.steps * self.step_work
            z = found.z
            z[columns] = found.nearest
        return self._fresh(z)

    def _copies_of(self, values: Floats, step: float) -> Floats:
        copies = np.empty(len(values))
        self.copies.prox(values, step, copies)
        return copies

    def _fresh(self, z: Floats) -> Site:
        """The site of a start. A curved set may hold a better point there than the known one."""
        landed = self.landing.site(z[: self.size])
        known = self.sites.pop(landed.key, None) if self.landing.curved else None
        site = self._judged(landed)
        self._settle(site)
        if known is not None and known.settled and not known.violation:
            better = not site.violation and self._gains(site.cost, known.cost)
            site = self.sites[site.key] = site if better else known
        return site

    def _judged(self, site: Site) -> Site:
        """The site with its estimate, or the one that is known already."""
        if (known := self.sites.setdefault(site.key, site)) is site and self.screen is not None:
            lower, upper = site.lower, site.upper
            if self.landing.curved:  # until ADMM has run, their entries stay where they landed
                lower, upper = (
                    np.where(self.landing.in_curved, site.z, end) for end in (lower, upper)
                )
            site.z, cost, violation, exact = self.screen.estimate(site.z, lower, upper)
            site.cost, site.violation = (
                cost + self.model.rules.price(site.support),
                site.violation + violation,
            )
            site.settled = exact and not self.landing.curved
            # A site that is better than the best point has yet to pass the solve.
            site.settled &= bool(site.violation) or not self._gains(site.cost, self.run.cost)
        return known

    def _price(self) -> float:
        """The price at which a typical violation weighs as much as a typical rise in cost."""
        costs, violations = np.array([(s.cost, s.violation) for s in self.sites.values()]).T
        if not violations.any() or not (finite := costs[costs < np.inf]).size:
            return 0.0
        rise = np.median(finite) - finite.min() or 1 / self.model.program.scaling.cost
        return float(rise / np.median(violations[violations > 0]))

    def _most_promising(self) -> Site | None:
        price = self._price()
        waiting = (site for site in self.sites.values() if not site.expanded)
        return min(waiting, key=lambda site: site.merit(price), default=None)

    def _descend(self, site: Site) -> None:
        while self.moves is not None and not site.expanded and not self._must_stop():
            self._settle(site)
            site.expanded = True
            around = self.moves.around(site, self._price())
            price, solves = self._price(), 0
            for other in sorted(around, key=lambda other: other.merit(price)):
                # Where the estimates are exact, one solve settles all that are worse.
                if not other.settled and solves < _SOLVES * self.run.options.effort:
                    solves += self._settle(other, site.merit(price))
            ahead = [other for other in around if other.settled and not other.expanded]
            best = min(ahead, key=lambda other: other.merit(price), default=site)
            if not self._gains(best.merit(price), site.merit(price)):
                return
            site = best

    def _settle(self, site: Site, bar: float = np.inf) -> bool:
        """Solve at the site, unless it cannot beat `bar`. Returns whether that took a solve."""
        run, rules = self.run, self.model.rules
        if site.settled:
            return False
        site.settled = True
        if self.screen is not None:
            _, cost, violation, exact = self.screen.estimate(site.z, site.lower, site.upper)
            cost += rules.price(site.support)
            if self.landing.curved:  # without those sets it is a bound
                if exact and (violation or cost >= max(bar, run.cost)):
                    site.cost, site.violation = max(site.cost, cost), max(site.violation, violation)
                    return False
            elif exact and (site.violation or violation or not self._gains(site.cost, run.cost)):
                site.violation = max(site.violation, violation)
                return False
        z = np.append(site.z, self.centre[self.size :])
        if self.landing.curved:
            z, steps = move_by_admm(run, self.landing, site, z)
            self.steps += steps * self.step_work
            if site.violation > _NEARLY or not self._gains(site.cost, run.cost):
                return True
        self.steps += _SOLVE_WORK
        before, point = run.cost, solve_at(run, self.landing, site, z)
        if point.solution.solved and rules.allows(point.support):
            site.z, site.cost, site.violation = point.solution.z[: self.size], point.cost, 0.0
            if self._gains(point.cost, before):
                run.record_best()
        elif not site.violation:
            site.violation = (self.screen.cut_off(site.z) if self.screen else 0.0) or 1.0
        return True
