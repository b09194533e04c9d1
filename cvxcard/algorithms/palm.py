"""Teng, Yang, Yu and Song, "Penalty PALM Method for Sparse Portfolio Selection Problems".

x keeps the convex constraints (the set C) and its copy y the bounds and the sparsity (the set D).
Each iteration takes one projected gradient step in each on q = f(x) + rho / 2 * |x - y|^2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cvxcard.algorithms import settings
from cvxcard.algorithms.copies import Copies
from cvxcard.algorithms.costs import cost_of, curvature_along
from cvxcard.algorithms.endgame import finish, repair
from cvxcard.algorithms.first_iterates import in_domain, starting_points
from cvxcard.algorithms.obstacles import gradient_obstacle, integer_obstacle
from cvxcard.algorithms.operators import (
    Cost,
    Loop,
    Region,
    Sparsity,
    assign,
    combine,
    dot,
    evaluate,
    project,
    prox,
)
from cvxcard.algorithms.regions import region_of
from cvxcard.algorithms.scale import relative_change, typical_curvature, typical_size
from cvxcard.model.model import Model
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.compiled import kernel

_FIRST = 1.0  # the first rho, as a share of the cost's curvature
_PATIENCE = 8  # values of rho without a change of support, after which the end game begins


@dataclass(frozen=True, kw_only=True)
class PALM(Algorithm):
    """Penalty PALM: projected gradient steps on x and on its sparse copy y, from several starts.

    Attributes:
        starts: The number of starting points.
        random_starts: True draws them all as the paper does. False begins at the convex
            relaxation, and takes two in three of the others from perturbations of it.
        penalty: The first weight, rho_0. None derives it from the cost.
        growth: The factor on the weight, sigma.
        gamma: The steps are 1 / (gamma * L). The proof needs gamma > 1. None is the paper's
            choice: 0.51 under a limit, 1.01 with prices.
        backtracking: True finds the Lipschitz constant L along the steps taken. False uses the
            norm of Q, as the paper does.
        inner_tolerance: rho grows when no entry moves by this share of the largest.
        outer_tolerance: A start ends when x and y agree to this share of the largest entry.
        early_end_game: A start also ends when its support has stopped changing.
        max_inner: The most iterations for one rho.
        max_outer: The most values of rho.
    """

    name: ClassVar[str] = "palm"
    _keeps_sets: ClassVar[bool] = True
    starts: int = 10
    random_starts: bool = False
    penalty: float | None = None
    growth: float = 1.3
    gamma: float | None = None
    backtracking: bool = True
    inner_tolerance: float = 1e-4
    outer_tolerance: float = 1e-3
    early_end_game: bool = True
    max_inner: int = 100
    max_outer: int = 60

    def __post_init__(self) -> None:
        settings.require_count(self, "starts", "max_inner", "max_outer")
        settings.require_number(self, "penalty", optional=True)
        settings.require_number(self, "growth", above=1)
        settings.require_number(self, "gamma", above=0.5, optional=True)
        settings.require_number(self, "inner_tolerance", "outer_tolerance")
        settings.require_choice(self, "random_starts", True, False)
        settings.require_choice(self, "backtracking", True, False)
        settings.require_choice(self, "early_end_game", True, False)

    @classmethod
    def paper(cls, *, priced: bool = False, **changes: Any) -> PALM:
        """The settings of section 5, for the limit or, if `priced`, for the l0 penalty."""
        method = cls(
            penalty=100.0 if priced else 0.1,
            growth=1.1,
            random_starts=True,
            backtracking=False,
            inner_tolerance=1e-5,
            outer_tolerance=1e-6,
            max_outer=200,
        )
        return replace(method, **changes)

    def _obstacle(self, model: Model) -> str | None:
        return integer_obstacle(model) or gradient_obstacle(model)

    def _describe(self, model: Model) -> str:
        return (
            "Takes gradient steps on the cost plus rho / 2 * |x - y|^2, projecting x onto the "
            "convex constraints and y onto the bounds, rules and sets. Raises rho until they agree."
        )

    def _run(self, run: Run) -> None:
        model, copies = run.model, Copies(run.model)
        program, cost = model.without_smooth_terms, cost_of(model)
        free = np.isin(np.arange(program.size), model.rules.columns)  # their bounds belong to D
        without_bounds = replace(
            program,
            lower=np.where(free, -np.inf, program.lower),
            upper=np.where(free, np.inf, program.upper),
        )
        region = region_of(run, without_bounds, epsilon=(1e-7 * typical_size(model)) ** 2)
        loop = Loop(run, palm_steps, cost, region, copies.fastest())
        z, norm, tried = None, 0.0, set()
        convex = all(the_set.convex for _, the_set in model.sets)
        for start in islice(starting_points(run, cost, self.random_starts), self.starts):
            if (x := in_domain(run, cost, region, start)) is None:
                break
            if not self.backtracking and not norm:
                norm = _largest_eigenvalue(run, cost, x)
            lipschitz = norm or typical_curvature(model)
            z, support = self._from_start(run, loop, cost, copies, x, lipschitz)
            if not (convex and support.tobytes() in tried):
                tried.add(support.tobytes())
                finish(run, z, support)
            if run.finished:
                return
        if z is not None:
            repair(run, z)

    def _from_start(
        self, run: Run, loop: Loop, cost: Cost, copies: Copies, x: Floats, lipschitz: float
    ) -> tuple[Floats, Ints]:
        model, columns = run.model, copies.columns
        gamma = self.gamma or (1.01 if model.rules.prices.any() else 0.51)
        rho = self.penalty or copies.first_weight(x, _FIRST)
        y, work = x[columns], np.empty((4, len(x)))
        scalars = np.array([cost.evaluate(x, work[0]), lipschitz])
        state = State(
            x, y, columns, np.bincount(columns).max(), work, np.empty((2, len(y))), scalars
        )
        z, support, steady = copies.placed(x, y), copies.support(y), 0
        for _ in range(self.max_outer):
            # Step 1.
            loop(self.max_inner, state, float(rho), float(gamma), float(self.inner_tolerance))
            gap = np.abs(x[columns] - y).max()
            if not np.isfinite(gap):
                break
            previous, support = support, copies.support(y)
            z = copies.placed(x, y)
            run.record(z, float(scalars[0]) + model.rules.price(support), gap, rho, support)
            near = relative_change(x[columns], y)
            firm = rho >= typical_curvature(model)  # a weak penalty has not begun to move x
            steady = steady + 1 if firm and np.array_equal(support, previous) else 0
            settled = steady >= (_PATIENCE if near < 0.1 else 2 * _PATIENCE)
            if near <= self.outer_tolerance or (self.early_end_game and settled):  # (22)
                break
            rho *= self.growth  # step 2
            if model.smooth:  # the curvature may have fallen
                scalars[1] /= 2
        return z, support


class State(NamedTuple):
    x: Floats
    y: Floats  # a copy of x[columns]
    columns: Ints
    most_copies: int  # of any one column
    work: Floats  # 4 x len(x); the first row holds the cost's gradient at x
    y_work: Floats  # 2 x len(y)
    scalars: Floats  # the cost at x, and the Lipschitz constant of its gradient


@kernel
def palm_steps(
    cost: Cost,
    c: Region,
    d: Sparsity,
    state: State,
    rho: float,
    gamma: float,
    tolerance: float,
    most: int,
) -> int:
    """Steps (1.1) to (1.4), for `Loop`."""
    x, y, columns, scalars = state.x, state.y, state.columns, state.scalars
    gradient, new_gradient, w1, new_x = state.work[0], state.work[1], state.work[2], state.work[3]
    w2, new_y = state.y_work[0], state.y_work[1]
    for _ in range(most):
        while True:  # (1.1), again with a larger L if this step shows that it was too small
            t1 = gamma * (scalars[1] + rho * state.most_copies)
            combine(w1, 1.0, x, -1 / t1, gradient)
            _pull(w1, rho / t1, x, y, columns)
            if not project(c, w1, new_x) or scalars[1] > 1e15 * rho:
                return -1
            value = evaluate(cost, new_x, new_gradient)
            combine(w1, 1.0, new_x, -1.0, x)
            curvature = dot(new_gradient, w1) - dot(gradient, w1)
            noise = 1e-13 * np.sqrt(dot(gradient, gradient) * dot(x, x))
            if value < np.inf and curvature <= 1.001 * scalars[1] * dot(w1, w1) + noise:
                break
            scalars[1] *= 1.5
        scalars[0] = value
        assign(gradient, new_gradient)
        change = _advance(x, new_x)

        t2 = gamma * rho  # (1.2)
        _blend(w2, rho / t2, x, y, columns)
        prox(d, w2, 1 / t2, new_y)
        if max(change, _advance(y, new_y)) <= tolerance:  # (21)
            return -1
    return most


@kernel
def _pull(w: Floats, share: float, x: Floats, y: Floats, columns: Ints) -> None:
    for k in range(len(y)):
        w[columns[k]] -= share * (x[columns[k]] - y[k])


@kernel
def _blend(w: Floats, share: float, x: Floats, y: Floats, columns: Ints) -> None:
    for k in range(len(y)):
        w[k] = y[k] + share * (x[columns[k]] - y[k])


@kernel
def _advance(x: Floats, new: Floats) -> float:
    """Copy `new` to `x`, and return the largest change as a share of the largest entry."""
    change, size = 0.0, 1e-300
    for j in range(len(x)):
        change, size = max(change, abs(new[j] - x[j])), max(size, abs(x[j]))
        x[j] = new[j]
    return change / size


def _largest_eigenvalue(run: Run, cost: Cost, x: Floats) -> float:
    """The norm of Q, by the power method."""
    direction, value = run.rng.standard_normal(len(x)), 0.0
    for _ in range(30):
        value, direction = curvature_along(cost, x, direction, typical_size(run.model))
        direction /= np.linalg.norm(direction) or 1.0
    return value
