"""The perspective bound of one node: the proximal method of multipliers on a working set.

The method is Rockafellar's (1976). Each round maximises the smoothed dual function on the working
set, and moves the centre of the smoothing to the result. One product with all the data then gives a
true bound, and shows which columns the working set lacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.ascent import Scales, ascend, combination, interior_share
from cvxcard.exact.dual.decomposition import Choices, Decomposition, Split
from cvxcard.exact.dual.dual_function import Bound, Evaluation, Smoothing, dual_bound
from cvxcard.exact.dual.first_multipliers import multipliers_at, scales_at
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.exact.nodes.work_limit import Budget
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY

_WEIGHT = 0.2  # of the coupled cost, on the shares: more takes more rounds, less more steps
_PROXIMAL = 1e-2  # of its curvature, for a column without a diagonal: as for the weight
_DECAY = 0.3  # of the weight in each round, and of the extra ridge in each pass
_INNER = 0.05  # of a bound's accuracy, for the Newton steps and for what the allowed gap hides
_CORRECTIONS = 3  # Newton steps, which take a slope from 1e-3 to rounding
_SPARE = 20  # idle columns in a working set, beside half as many as are in use
NEWTON_STEPS = 30  # from a nearby start, the method has converged long before, or never will
LARGEST_SET = 1500  # columns in a working set; a Newton step then takes about 0.1 s


class Settings(NamedTuple):
    """How hard to try for a node's best bound."""

    passes: int  # over all the data
    rounds: int  # in each pass
    is_root: bool  # then the steps end with the work that the root may take
    steps: int  # of Newton's method, in all
    ridge: float  # the first pass lifts the diagonal to this share of the curvature
    accuracy: float  # a bound may fall short by this share of what it lacks to close the node


class Iterate(NamedTuple):
    """A relaxed solution on a working set. The other columns are at zero."""

    columns: Ints
    v: Floats
    y: Floats
    z: Floats  # each column's combination of its disjuncts, if its group is on
    centre: Floats  # its value in its widest disjunct
    shares: Floats
    group_shares: Floats

    def on(self, columns: Ints, size: int) -> Iterate:
        values, shares = np.zeros((3, size)), np.zeros((len(self.shares), size))
        shares[0] = 1.0
        values[:, self.columns] = self.v, self.z, self.centre
        shares[:, self.columns] = self.shares
        v, z, centre = values[:, columns]
        return Iterate(columns, v, self.y, z, centre, shares[:, columns], self.group_shares)


class ProximalMethod:
    """Needs a run with a point."""

    def __init__(self, budget: Budget, splits: Sequence[Split]) -> None:
        self._budget, run = budget, budget.run
        assert run.best is not None
        self._run, scaling = run, run.model.program.scaling
        self.decomposition = decomposition = Decomposition(run.model, splits)
        self._problem = problem = decomposition.lagrangian
        self._z = decomposition.step_to(run.best.solution.z)
        self._disjunct = decomposition.disjuncts(run.best.support)
        sizes = scaling.columns[: problem.size]
        self._y = multipliers_at(problem, self._z, self._disjunct, sizes)
        cost = np.abs(run.model.rules.prices).max(initial=0.0) or 1 / scaling.cost
        self.scales = scales_at(decomposition, self._z, self._y, sizes, cost)
        self.is_extracted = any(split.diagonal is not split.hessian.separable for split in splits)
        self._height = sum(term.height for _, term in problem.couplings)
        self._pass_work = 600 + run.model.program.entries / 500 + problem.linear.size / 20
        budget.charge(4 * self._pass_work)
        self._steps = 0
        self.converged = False  # whether the last bound is about the best for its node

    @property
    def is_useful(self) -> bool:
        """Whether each counted column has a diagonal or a big-M, and a solver would do no better.

        Without a diagonal on most, the bound is only a solver's. But that is slow on smooth terms.
        """
        curved = ~_lacks_diagonal(self._problem, self._y, self.scales)
        bounded = np.isfinite(self._problem.high - self._problem.low).all(axis=0)
        counted = self.decomposition.rules.columns
        is_smooth = any(cone.kind != "second_order" for cone in self._run.model.program.cones)
        beats_solver = is_smooth or curved[counted].mean() > 0.5
        return bool(beats_solver and (curved | bounded)[counted].all())

    @property
    def coupled_curvature(self) -> Floats:
        """By column: what the couplings charge for moving it alone. It is positive."""
        curvature = self.scales.curvature
        return np.maximum(curvature - self._problem.diagonal(self._y), ACCURACY * curvature)

    def first_iterate(self, choices: Choices) -> Iterate:
        problem, y, z, disjunct = self._problem, self._y.copy(), self._z, self._disjunct
        used = np.flatnonzero((disjunct > 0) | (z != 0))
        shares = (disjunct[used] == np.arange(len(problem.low))[:, None]).astype(float)
        group_shares = np.maximum(problem.by_group(disjunct > 0) > 0, choices.least_on)
        iterate = Iterate(used, z[used], y, z[used], z[used], shares, group_shares)
        return self._updated_set(iterate, choices, self._true_bound(choices, iterate), keep=False)

    @np.errstate(all="ignore")  # a step may leave a loss's domain, and is then shortened
    def bound(
        self, choices: Choices, iterate: Iterate, settings: Settings
    ) -> tuple[Bound, Iterate]:
        """The best true bound met, and an iterate from which a child may start."""
        self._steps, self.converged, best = settings.steps, False, None
        wanted = self._required(choices)
        wanted[iterate.columns] = True
        iterate = iterate.on(self._with_whole_groups(wanted), self._problem.size)
        for count in range(settings.passes):
            size = len(iterate.columns)
            if size > LARGEST_SET or not self._budget.allows(NEWTON_STEPS * self._step_work(size)):
                break
            share = settings.ridge * _DECAY**count
            ridge = _extra_ridge(self._problem, iterate.y, self.scales, share)
            local, iterate, settled = self._solve_working_set(choices, iterate, settings, ridge)
            found, cutoff = self._true_bound(choices, iterate), self._run.cutoff
            best = found if best is None or found.value > best.value else best
            if found.value >= cutoff:
                break
            complete = local - found.value <= settings.accuracy * (cutoff - local)
            self.converged = complete and settled
            done = self.converged or self._steps <= 0
            iterate = self._updated_set(iterate, choices, found, keep=not done)
            if done:
                break
        return best or self._true_bound(choices, iterate), iterate

    def _step_work(self, size: int) -> float:
        """Of one Newton step on a working set of this size."""
        order = size + len(self._y)
        dense = order * (self._height / 100 + order * (order + self._height) / 1e5)
        return 500 + len(self._y) ** 2 / 4 + dense

    def _true_bound(self, choices: Choices, iterate: Iterate) -> Bound:
        self._budget.charge(self._pass_work)
        v = np.zeros(self._problem.size)
        v[iterate.columns] = iterate.v
        return dual_bound(self._problem, choices, v, iterate.y, self.scales.curvature)

    def _solve_working_set(
        self, choices: Choices, iterate: Iterate, settings: Settings, ridge: Floats
    ) -> tuple[float, Iterate, bool]:
        """The bound with all other columns at zero, the iterate, and whether it has settled."""
        run, columns = self._run, iterate.columns
        part, choices = self._problem.restricted(columns), choices.restricted(columns)
        scales = self.scales._replace(curvature=self.scales.curvature[columns])
        cutoff, ridge = run.cutoff, ridge[columns]
        weight = _WEIGHT * scales.coupled_cost
        slack = settings.accuracy * (run.cost - cutoff) * _INNER
        widest = np.argmax(part.high - part.low, axis=0), np.arange(len(columns))

        def is_enough(value: float, predicted: float) -> bool:
            run.check_time()
            self._budget.charge(self._step_work(len(columns)))
            is_spent = settings.is_root and self._budget.root_is_overdue
            self._steps = 0 if is_spent else self._steps - 1
            # The smoothing adds at most its weight for each column, so a value beyond that closes.
            closes = value > cutoff + 2 * weight * len(columns) and not ridge.any()
            small = predicted <= _INNER * settings.accuracy * abs(cutoff - value) + slack
            return small or closes or self._steps <= max(last_step, 0)

        for _ in range(1 if ridge.any() else settings.rounds):
            last_step = self._steps - NEWTON_STEPS
            proximal = np.where(_lacks_diagonal(part, iterate.y, scales), _PROXIMAL, ACCURACY**2)
            proximal *= scales.curvature
            centre = iterate.centre * proximal / (proximal + ridge)
            smoothing = Smoothing(
                weight, iterate.shares, iterate.group_shares, proximal + ridge, centre
            )
            point = ascend(part, choices, smoothing, scales, (iterate.v, iterate.y), is_enough)
            v, y = with_zero_slopes(part, point, scales)
            local = dual_bound(part, choices, v, y, scales.curvature).value
            z, centre = (point.shares * point.minima.at).sum(axis=0), point.minima.at[widest]
            iterate = Iterate(columns, v, y, z, centre, point.shares, point.group_shares)
            # At its maximum the smoothed function is above every true bound.
            solved = self._steps > max(last_step, 0) and not ridge.any()
            highest = point.value if solved else np.inf
            settled = highest - local <= settings.accuracy * (cutoff - point.value) + slack
            if local >= cutoff or settled or self._steps <= 0:
                break
            weight *= _DECAY if solved else 1.0
        return local, iterate, settled or highest - local < (cutoff - local) / 2

    def _required(self, choices: Choices) -> Bools:
        """The columns that must be in every working set."""
        problem = self._problem
        is_forced = np.append(choices.least_on[:-1] > 0, False)[problem.group]
        return ~choices.allowed[0] | (problem.low[0] != 0) | (problem.high[0] != 0) | is_forced

    def _updated_set(self, iterate: Iterate, choices: Choices, bound: Bound, keep: bool) -> Iterate:
        """Add the columns of the least reduced costs. Drop idle ones, unless told to `keep`."""
        problem, wanted = self._problem, self._required(choices)
        is_on = iterate.group_shares[problem.group[iterate.columns]] > 0
        active = is_on & (iterate.shares[0] < 1)
        wanted[iterate.columns[active | keep]] = True
        entry_cost = bound.reduced_costs[1:].min(axis=0, initial=np.inf) - bound.reduced_costs[0]
        others = np.flatnonzero(~wanted & (entry_cost < np.inf))
        room = _SPARE + np.count_nonzero(active) // 2
        if len(others) > room:
            others = others[np.argpartition(entry_cost[others], room)[:room]]
        wanted[others] = True
        return iterate.on(self._with_whole_groups(wanted), problem.size)

    def _with_whole_groups(self, wanted: Bools) -> Ints:
        wanted[0] |= not wanted.any()  # a working set is never empty
        touched = self._problem.by_group(wanted) > 0
        touched[-1] = False  # the columns that are in no group
        return np.flatnonzero(wanted | touched[self._problem.group])


def _lacks_diagonal(problem: Lagrangian, y: Floats, scales: Scales) -> Bools:
    return problem.diagonal(y) <= ACCURACY * scales.curvature


def _extra_ridge(problem: Lagrangian, y: Floats, scales: Scales, share: float) -> Floats:
    """Continuation: a weak diagonal makes the dual function steep, so it starts stronger."""
    missing = np.maximum(share * scales.curvature - problem.diagonal(y), 0.0)
    return np.where(_lacks_diagonal(problem, y, scales), 0.0, missing)


def with_zero_slopes(
    problem: Lagrangian, point: Evaluation, scales: Scales
) -> tuple[Floats, Floats]:
    """The nearest v and y at which the free columns without a diagonal have no slope.

    Any slope of such a column, an intercept for one, would take the bound to minus infinity.
    """
    v, y = point.v, point.y
    is_free = interior_share(problem, point) > 0
    if not len(flat := np.flatnonzero(is_free & _lacks_diagonal(problem, y, scales))):
        return v, y
    v, y, binding = v.copy(), y.copy(), 1 + np.flatnonzero(y[1:])
    own = problem.activity_slopes(combination(problem, point))[:, flat]
    sizes = np.sqrt(scales.cost / scales.curvature[flat])
    units = np.append(sizes, scales.multipliers[binding])
    for _ in range(_CORRECTIONS):
        slopes = problem.tangents(v).slopes[:, flat] + own
        effects = np.hstack([problem.coupled_hessian(v, y, flat), slopes[binding].T])
        system, sides = effects * sizes[:, None] * units, -(y @ slopes) * sizes
        if not np.isfinite(system).all() or not np.isfinite(sides).all():
            return point.v, point.y
        step = np.linalg.lstsq(system, sides, rcond=None)[0] * units
        v[flat] += step[: len(flat)]
        y[binding] += step[len(flat) :]
    y = np.where(np.isfinite(problem.sides(y)), y, 0.0)
    return v, y
