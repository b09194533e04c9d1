"""The perspective bound of one node: the proximal method of multipliers on a working set.

Each round maximises the smoothed dual function on the working set, and moves the centre of the
smoothing to the result. One product with all the data then gives a true bound, and shows which
columns the working set lacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.ascent import Scales, ascend, mixture, moving_freely
from cvxcard.exact.dual.dual_function import Bound, Reply, Smoothing, dual_bound
from cvxcard.exact.dual.first_multipliers import charge_limits, multipliers_at, scales_at
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.exact.dual.separation import Choices, Separation, Split
from cvxcard.exact.nodes.work_limit import Budget
from cvxcard.utilities.arrays import Bools, Floats, Ints

_WEIGHT = 0.2  # of the coupled cost, on the shares: more takes more rounds, less more steps
_LIGHTER = 0.3  # each round's weight over the last one's
_PROXIMAL = 1e-2  # of its stiffness, for a column without a diagonal: as for the weight
_NO_CURVATURE = 1e-9  # of the stiffness: a diagonal this small counts as none
_WEAKER = 0.3  # each pass's extra ridge over the last one's
_WEAK = 0.5  # a diagonal above this share of its goal is not worth a pass of its own
_OF_THE_GAP = 0.1  # of the allowed gap is below notice, beside the accuracy
_NEWTON = 0.05  # of the accuracy, for what a last step promises: the next walls hide more
_STEPS = 30  # of Newton's method in one round, should it stall
_LEVELLINGS = 3  # Newton steps, which take a slope from 1e-3 to rounding
_SPARE, _GROWTH = 20, 0.5  # idle columns in a working set: this many, and this share of the others
LARGEST_SET = 1500  # columns in a working set; a Newton step then takes about 0.1 s
_ALL_AT_ONCE = 60  # so few columns are not worth a choice


class Care(NamedTuple):
    """How hard to try for a node's best bound."""

    passes: int  # over all the data
    rounds: int  # in each pass
    steps: int  # of Newton's method, in all
    ridge: float  # the first pass lifts the diagonal to this share of the stiffness
    accuracy: float  # a bound may fall short by this share of what it lacks to close the node
    keeps_budget: bool = False  # the steps end with the work that the root may take


class Iterate(NamedTuple):
    """A relaxed solution on a working set. The other columns are at rest."""

    columns: Ints
    v: Floats
    y: Floats
    z: Floats  # each column's mixture of its pieces, if its group is on
    centre: Floats  # its value in its widest piece
    shares: Floats
    group_shares: Floats

    def on(self, columns: Ints, size: int) -> Iterate:
        values, shares = np.zeros((3, size)), np.zeros((len(self.shares), size))
        shares[0] = 1.0
        values[:, self.columns], shares[:, self.columns] = (
            (self.v, self.z, self.centre),
            self.shares,
        )
        v, z, centre = values[:, columns]
        return Iterate(columns, v, self.y, z, centre, shares[:, columns], self.group_shares)


class Bounder:
    """Needs a run with a point."""

    def __init__(self, budget: Budget, splits: Sequence[Split]) -> None:
        self._budget, run = budget, budget.run
        assert run.best is not None
        self._run, scaling = run, run.model.program.scaling
        self.separation = Separation(run.model, splits, run.best.solution.z)
        self._problem = problem = self.separation.lagrangian
        sizes, self._support = scaling.columns[: problem.size], run.best.support
        self._y = multipliers_at(self.separation, self._support, sizes)
        self._scales = scales_at(self.separation, self._y, sizes, 1 / scaling.cost)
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
        curved = self._problem.diagonal(self._y) > _NO_CURVATURE * self._scales.stiffness
        bounded = np.isfinite(self._problem.high - self._problem.low).all(axis=0)
        counted = self.separation.rules.columns
        is_smooth = any(cone.kind != "second_order" for cone in self._run.model.program.cones)
        return bool(
            (is_smooth or curved[counted].mean() > 0.5) and (curved | bounded)[counted].all()
        )

    @property
    def stiffness(self) -> Floats:
        return self._scales.stiffness

    @property
    def coupled_curvature(self) -> Floats:
        """By column: what the couplings charge for moving it alone. It is positive."""
        stiffness = self._scales.stiffness
        return np.maximum(stiffness - self._problem.diagonal(self._y), _NO_CURVATURE * stiffness)

    def first_iterate(self, choices: Choices, care: Care) -> Iterate:
        problem, y, z = self._problem, self._y.copy(), self.separation.near
        ridge = _extra_ridge(problem, y, self._scales, care.ridge)
        charge_limits(
            self.separation, choices, y, ridge + _proximal_weights(problem, y, self._scales)
        )
        layer = np.zeros(problem.size, np.int64)
        layer[self.separation.rules.columns] = self._support
        used = np.flatnonzero((layer > 0) | (z != 0))
        shares = (layer[used] == np.arange(len(problem.low))[:, None]).astype(float)
        group_shares = np.maximum(problem.by_group(layer > 0) > 0, choices.least_on)
        iterate = Iterate(used, z[used], y, z[used], z[used], shares, group_shares)
        return self._renewed(iterate, choices, self._true_bound(choices, iterate), keep=False)

    @np.errstate(all="ignore")  # a step may leave a loss's domain, and is then shortened
    def bound(self, choices: Choices, iterate: Iterate, care: Care) -> tuple[Bound, Iterate]:
        """The best true bound met, and an iterate from which a child may start."""
        self._steps, self.converged, best = care.steps, False, None
        iterate = self._widened(iterate, self._restless(choices))
        for count in range(care.passes):
            size = len(iterate.columns)
            if size > LARGEST_SET or not self._budget.allows(_STEPS * self._step_work(size)):
                break
            ridge = _extra_ridge(
                self._problem, iterate.y, self._scales, care.ridge * _WEAKER**count
            )
            local, iterate, settled = self._solve_working_set(choices, iterate, care, ridge)
            found, cutoff = self._true_bound(choices, iterate), self._run.cutoff
            best = found if best is None or found.value > best.value else best
            if found.value >= cutoff:
                break
            complete = local - found.value <= care.accuracy * (cutoff - local)
            self.converged = complete and settled
            done = self.converged or self._steps <= 0
            iterate = self._renewed(iterate, choices, found, keep=not done)
            if done:
                break
        return best or self._true_bound(choices, iterate), iterate

    def _step_work(self, size: int) -> float:
        """Of one Newton step on a working set of this size."""
        order = size + len(self._y)
        return (
            500
            + len(self._y) ** 2 / 4
            + order * (self._height / 100 + order * (order + self._height) / 1e5)
        )

    def _true_bound(self, choices: Choices, iterate: Iterate) -> Bound:
        self._budget.charge(self._pass_work)
        v = np.zeros(self._problem.size)
        v[iterate.columns] = iterate.v
        return dual_bound(self._problem, choices, v, iterate.y, self._scales.stiffness)

    def _solve_working_set(
        self, choices: Choices, iterate: Iterate, care: Care, ridge: Floats
    ) -> tuple[float, Iterate, bool]:
        """The bound with all other columns at rest, the iterate, and whether it has settled."""
        run, columns = self._run, iterate.columns
        part, choices = self._problem.restricted(columns), choices.restricted(columns)
        scales = self._scales._replace(stiffness=self._scales.stiffness[columns])
        cutoff, ridge = run.cutoff, ridge[columns]
        weight = _WEIGHT * scales.coupled_cost
        slack = care.accuracy * (run.cost - cutoff) * _OF_THE_GAP
        widest = np.argmax(part.high - part.low, axis=0), np.arange(len(columns))

        def is_enough(value: float, promise: float) -> bool:
            run.check_time()
            self._budget.charge(self._step_work(len(columns)))
            is_spent = care.keeps_budget and self._budget.spent >= self._budget.for_the_root
            self._steps = 0 if is_spent else self._steps - 1
            # The smoothing adds at most its weight for each column, so a value beyond that closes.
            closes = value > cutoff + 2 * weight * len(columns) and not ridge.any()
            small = promise <= _NEWTON * care.accuracy * abs(cutoff - value) + slack
            return small or closes or self._steps <= max(last_step, 0)

        for _ in range(1 if ridge.any() else care.rounds):
            last_step, proximal = self._steps - _STEPS, _proximal_weights(part, iterate.y, scales)
            centre = iterate.centre * proximal / (proximal + ridge)
            smoothing = Smoothing(
                weight, iterate.shares, iterate.group_shares, proximal + ridge, centre
            )
            reply = ascend(part, choices, smoothing, scales, (iterate.v, iterate.y), is_enough)
            v, y = _levelled(part, reply, scales)
            local = dual_bound(part, choices, v, y, scales.stiffness).value
            z, centre = (reply.shares * reply.minima.at).sum(axis=0), reply.minima.at[widest]
            iterate = Iterate(columns, v, y, z, centre, reply.shares, reply.group_shares)
            # At its maximum the smoothed function is above every true bound.
            solved = self._steps > max(last_step, 0) and not ridge.any()
            ceiling = reply.value if solved else np.inf
            settled = ceiling - local <= care.accuracy * (cutoff - reply.value) + slack
            if local >= cutoff or settled or self._steps <= 0:
                break
            weight *= _LIGHTER if solved else 1.0
        return local, iterate, settled or ceiling - local < (cutoff - local) / 2

    def _restless(self, choices: Choices) -> Bools:
        """The columns that must be in every working set."""
        problem = self._problem
        forced = choices.least_on[problem.group] * (problem.group < len(choices.least_on) - 1)
        return ~choices.allowed[0] | (problem.low[0] != 0) | (problem.high[0] != 0) | (forced > 0)

    def _renewed(self, iterate: Iterate, choices: Choices, bound: Bound, keep: bool) -> Iterate:
        """Add the columns that most want to leave rest. Drop idle ones, unless told to `keep`."""
        problem, wanted = self._problem, self._restless(choices)
        busy = (iterate.shares[0] < 1) * iterate.group_shares[problem.group[iterate.columns]] > 0
        wanted[iterate.columns[busy | keep]] = True
        reluctance = bound.rises[1:].min(axis=0, initial=np.inf) - bound.rises[0]
        others = np.flatnonzero(~wanted & (reluctance < np.inf))
        room = _SPARE + int(_GROWTH * np.count_nonzero(busy))
        if len(others) > max(room, _ALL_AT_ONCE):
            others = others[np.argpartition(reluctance[others], room)[:room]]
        wanted[others] = True
        return iterate.on(self._with_whole_groups(wanted), problem.size)

    def _widened(self, iterate: Iterate, wanted: Bools) -> Iterate:
        wanted[iterate.columns] = True
        return iterate.on(self._with_whole_groups(wanted), self._problem.size)

    def _with_whole_groups(self, wanted: Bools) -> Ints:
        wanted[0] |= not wanted.any()
        touched = self._problem.by_group(wanted) > 0
        touched[-1] = False
        return np.flatnonzero(wanted | touched[self._problem.group])


def _proximal_weights(problem: Lagrangian, y: Floats, scales: Scales) -> Floats:
    bare = problem.diagonal(y) <= _NO_CURVATURE * scales.stiffness
    return np.where(bare, _PROXIMAL, _NO_CURVATURE**2) * scales.stiffness


def _extra_ridge(problem: Lagrangian, y: Floats, scales: Scales, share: float) -> Floats:
    """A weak diagonal makes the dual function steep, so the ascent starts on a stronger one."""
    own = problem.diagonal(y)
    weak = (own > _NO_CURVATURE * scales.stiffness) & (own < _WEAK * share * scales.stiffness)
    return np.where(weak, share * scales.stiffness - own, 0.0)


def _levelled(problem: Lagrangian, reply: Reply, scales: Scales) -> tuple[Floats, Floats]:
    """The nearest v and y at which the free columns without a diagonal have no slope.

    Any slope of such a column, an intercept for one, would take the bound to minus infinity.
    """
    v, y = reply.v, reply.y
    bare = problem.diagonal(y) <= _NO_CURVATURE * scales.stiffness
    if not bare.any() or not len(flat := np.flatnonzero(bare * moving_freely(problem, reply))):
        return v, y
    v, y, binding = v.copy(), y.copy(), 1 + np.flatnonzero(y[1:])
    own = problem.load_slopes(mixture(problem, reply))[:, flat]
    sizes = np.sqrt(scales.cost / scales.stiffness[flat])
    units = np.append(sizes, scales.multipliers[binding])
    for _ in range(_LEVELLINGS):
        slopes = problem.tangents(v).slopes[:, flat] + own
        effects = np.hstack([problem.coupled_hessian(v, y, flat), slopes[binding].T])
        system, sides = effects * sizes[:, None] * units, -(y @ slopes) * sizes
        if not np.isfinite(system).all() or not np.isfinite(sides).all():
            return reply.v, reply.y
        step = np.linalg.lstsq(system, sides, rcond=None)[0] * units
        v[flat] += step[: len(flat)]
        y[binding] += step[len(flat) :]
    y = np.where(np.isfinite(problem.sides(y)), y, 0.0)
    return v, y
