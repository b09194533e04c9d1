"""A descent that ranks its moves on the Hessian, and fits the best by Newton's method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcard.running.run import GRACE, Run, Stop
from cvxcard.search.determinants.merging import Merged
from cvxcard.search.determinants.pencil import curvature_on
from cvxcard.search.determinants.refitting import Newton, Refit
from cvxcard.search.tableau.tableau import Tableau
from cvxcard.search.walks.restarts import Score
from cvxcard.search.walks.walk import TIE
from cvxcard.utilities.arrays import Ints

_CANDIDATES = 100  # resting columns with the steepest slopes, among which a step chooses
_FITTED = 6  # single moves, of which the first that lowers the cost is made
_FAR = 1e6  # scaled; a bound for free columns, which a tableau then carries and does not eliminate
_SET_UP = 1500  # units of work, for a tableau and its Hessian


class Spot(NamedTuple):
    cost: float  # with the prices
    support: Ints
    fit: Refit

    @property
    def score(self) -> Score:
        return Score(0.0, self.cost)


class Descent:
    def __init__(self, run: Run, merged: Merged) -> None:
        self._run, self.merged = run, merged
        self._newton, self._work = Newton(merged, self._check_time), 0.0
        self._sizes = np.zeros(0)
        self.best: Spot | None = None

    @property
    def work(self) -> float:
        return self._work + self._newton.work

    def visit(self, support: Ints, near: Refit, cutoff: float = np.inf) -> Spot | None:
        """The fit on a support, which becomes the best if it is lawful and cheapest."""
        merged, rules = self.merged, self.merged.rules
        price = rules.price(support)
        fit = self._newton.fit(
            near, *rules.bounds(support, merged.lower, merged.upper), cutoff - price
        )
        if fit is None:
            return None
        spot = Spot(fit.cost + price, support, fit)
        if rules.allows(support) and (self.best is None or spot.cost < self.best.cost):
            self.best = spot
        return spot

    def offer(self) -> None:
        """Hand the best spot to the run."""
        if self.best is not None and self.best.cost < self._run.cost:
            fit = self.best.fit
            self._run.keep(self.merged.point(fit.u, fit.cost, fit.row_duals))

    def descend(self, spot: Spot, barred: Ints) -> Spot:
        """To a local optimum, without waking the `barred` columns."""
        while (lower := self._step(spot, barred)) is not None:
            spot = lower
        return spot

    def _check_time(self) -> None:
        if self._run.seconds_left() + GRACE <= 0:
            raise Stop

    def _step(self, spot: Spot, barred: Ints) -> Spot | None:
        self._run.check_time()
        tableau, slots = self._tableau(spot, barred)
        if not tableau.jump(spot.support[slots]):
            return None
        near, best = tableau.neighbours(), spot
        gain = TIE * (self.merged.weight + abs(spot.cost))

        def tried(part: Ints) -> Spot:
            support = spot.support.copy()
            support[slots] = part
            found = self.visit(support, best.fit, best.cost)
            return found if found is not None and found.cost < best.cost - gain else best

        # Far from the optimum, several moves on one Hessian are as good as one on each.
        moves = 0
        while (outlook := tableau.look(0)).change < -TIE and outlook.move >= 0:
            if tableau.make(outlook.move) is None:
                break
            moves += 1
            if moves.bit_count() == 1:
                before, best = best, tried(tableau.support)
                if best is before:
                    break
        # The Hessian understates what an add gains, and so the best add and drop are fitted too.
        growth = [int(np.count_nonzero(part) - np.count_nonzero(spot.support)) for part in near]
        resized = {growth.index(change) for change in (1, -1) if change in growth}
        for part in [near[k] for k in sorted({*range(len(near))[:_FITTED], *resized})]:
            if best is not spot:
                break

            best = tried(part)
        self._work += tableau.work + _SET_UP
        return None if best is spot else best

    def _tableau(self, spot: Spot, barred: Ints) -> tuple[Tableau, Ints]:
        """The Newton model on the live columns and the most promising others; and their slots."""
        merged, rules, (u, whitening, _, duals) = self.merged, self.merged.rules, spot.fit
        if not len(self._sizes):
            self._sizes = merged.pencil.sizes(whitening)[rules.columns].clip(min=1e-300)
        slopes = merged.own_slopes(u) + merged.weight * merged.pencil.slopes(whitening)
        reduced = (slopes - duals @ merged.rows)[rules.columns] / self._sizes
        can_fall, can_rise = (
            rules.low.min(axis=0) < rules.low[0],
            rules.high.max(axis=0) > rules.high[0],
        )
        promise = np.maximum(
            np.where(can_fall, reduced, -np.inf), np.where(can_rise, -reduced, -np.inf)
        )
        needed = rules.away_from_rest(spot.support) | (
            np.bincount(rules.slot, rules.on[0], rules.size) > 0
        )
        others = np.setdiff1d(np.flatnonzero(~needed), barred)
        others = others[np.argsort(-promise[others], kind="stable")[:_CANDIDATES]]
        slots = np.union1d(np.flatnonzero(needed), others)
        uncounted = np.setdiff1d(np.arange(len(u)), rules.columns)
        live = np.union1d(rules.columns[slots], uncounted)

        hessian = merged.weight * curvature_on(merged.pencil.part(live), whitening)
        hessian += merged.own_curvature(live)
        bounds = merged.lower[live], merged.upper[live]
        program = self._newton.quadratic(u, live, slopes[live], hessian, bounds)
        far = np.abs(u[live]) + _FAR * program.scaling.columns
        program = replace(program, lower=bounds[0].clip(min=-far), upper=bounds[1].clip(max=far))
        narrow = replace(
            rules.restricted(slots), columns=np.searchsorted(live, rules.columns[slots])
        )
        return Tableau(program, narrow, self._run.check_time), slots
