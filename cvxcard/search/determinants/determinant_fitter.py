"""Each support by Newton's method, and a working set on the Hessian of the log-determinant."""

from __future__ import annotations

from random import Random

import numpy as np

from cvxcard.model.kinks import PricedKinks
from cvxcard.model.rounding import nearest_support
from cvxcard.running.run import Run
from cvxcard.search.determinants.merging import Merged
from cvxcard.search.determinants.pencil import curvature_on
from cvxcard.search.determinants.refitting import Iterate, Newton
from cvxcard.search.local.fitter import Fit, Settings
from cvxcard.search.local.screening import most_promising
from cvxcard.search.local.working_set import Expansion, Rows, WorkingSet
from cvxcard.search.tabu.budget import budget_for
from cvxcard.search.tabu.restarts import Score
from cvxcard.utilities.arrays import Ints

_CANDIDATES = 100  # zero entries in a working set: those with the steepest slopes
_BUDGET = 1e5  # units of work: fits are dear, and the first descent is seldom beaten
_SET_UP = 1500  # units of work, for a working set and its Hessian
_SETTINGS = Settings(neighbours=4, visits=2, patience=5, perturbations=0, hits=2)


class DeterminantFitter:
    """Supports are the model's. A fit's multipliers are its whole `Iterate`."""

    settings = _SETTINGS

    def __init__(self, run: Run, merged: Merged) -> None:
        self._run, self.merged, self.newton = run, merged, Newton(merged, run)
        self.budget = budget_for(run, _BUDGET) / run.options.effort
        self.work = 0.0
        self.near = self.newton.interior_point()

    def starts(self) -> tuple[list[Ints], Fit]:
        support = self.merged.model_support(nearest_support(self.merged.rules, self.near.u))
        return [support], self.fit_at(support, self.near)

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        fits: list[Fit | None] = []
        for support in supports:
            price, before = self._run.model.rules.price(support), self.newton.work
            found = self.newton.fit(near.multipliers, *self.merged.bounds(support), cutoff - price)
            self.work += self.newton.work - before
            fits.append(found and self.fit_at(support, found))
            if found and found.cost + price < cutoff <= near.score.cost:
                break
        return fits

    def fit_at(self, support: Ints, iterate: Iterate) -> Fit:
        cost = iterate.cost + self._run.model.rules.price(support)
        return Fit(Score(0.0, cost), support, iterate.u[self.merged.label], iterate)

    def working_set(self, centre: Fit, random: Random) -> WorkingSet:
        merged, rules, (u, whitening, _, duals) = self.merged, self.merged.rules, centre.multipliers
        self.work += _SET_UP
        support, slopes = merged.own_support(centre.support), merged.slopes(u, whitening)
        sizes = merged.pencil.sizes(whitening)[rules.columns].clip(min=1e-300)
        reduced = (slopes - duals @ merged.rows)[rules.columns] / sizes
        promise = np.maximum(
            np.where(rules.low.min(axis=0) < rules.low[0], reduced, -np.inf),
            np.where(rules.high.max(axis=0) > rules.high[0], -reduced, -np.inf),
        )
        is_active = rules.away_from_rest(support)
        promise[is_active] = np.inf
        slots = most_promising(rules, promise, int(is_active.sum()) + _CANDIDATES)

        uncounted = np.setdiff1d(np.arange(len(u)), rules.columns)
        columns, activity = np.append(rules.columns[slots], uncounted), merged.rows @ u
        hessian = merged.weight * curvature_on(merged.pencil.part(columns), whitening)
        expansion = Expansion(
            z=u[columns],
            gradient=slopes[columns],
            hessian=hessian + merged.own_curvature(columns),
            kinks=PricedKinks(*np.zeros((2, 0, len(columns)))),
            lower=merged.lower[uncounted],
            upper=merged.upper[uncounted],
            rows=Rows(
                merged.rows[:, columns].toarray(),
                merged.row_lower - activity,
                merged.row_upper - activity,
            ),
            scale=merged.weight,
        )
        working = _MergedWorkingSet(rules, support, slots, expansion, self._run.check_time)
        working.merged = merged
        return working

    def offer(self, fit: Fit) -> None:
        u, _, cost, duals = fit.multipliers
        self._run.keep(self.merged.point(u, cost, duals))


class _MergedWorkingSet(WorkingSet):
    merged: Merged

    def whole(self, support: Ints) -> Ints:
        return self.merged.model_support(super().whole(support))
