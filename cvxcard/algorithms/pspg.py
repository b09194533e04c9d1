"""Penalty SPG, from the paper with doi:10.1007/s43069-023-00257-w.

card(x) <= K holds just when x * y = 0 for some y in [0, 1] with sum(y) >= n - K. Penalty SPG moves
that Hadamard product into the cost, with a growing weight tau, and keeps the rest by projection.
The outer loop is here, and the inner one in `spg`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from cvxcard.algorithms import settings, spg
from cvxcard.algorithms.costs import breakpoints_of, cost_of, curvature_along
from cvxcard.algorithms.endgame import finish, repair
from cvxcard.algorithms.first_iterates import in_domain
from cvxcard.algorithms.magnitudes import known_signs
from cvxcard.algorithms.obstacles import gradient_obstacle, integer_obstacle, surrogate_obstacle
from cvxcard.algorithms.operators import Cost, Loop, Region
from cvxcard.algorithms.regions import region_of
from cvxcard.algorithms.scale import typical_curvature, typical_size
from cvxcard.model.hessian import Hessian
from cvxcard.model.model import Model
from cvxcard.model.program import Program, Sides
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Floats

_FIRST = 1e-3  # the first tau, as a share of the cost's curvature: the cost has the first say
_LARGEST = 1e8  # the last, times that curvature: beyond it the cost is lost in rounding
_FINE = 1e-20  # a tolerance for Dykstra's rule (6) that leaves errors below the paper's tol_2


@dataclass(frozen=True, kw_only=True)
class PSPG(Algorithm):
    """Penalty spectral projected gradient (PSPG) on a continuous reformulation.

    Attributes:
        hadamard: The penalty h: "xy" (for entries of known sign), "x2y" or "x2y2". None takes
            "xy" where it can, and otherwise "x2y".
        penalty: The first weight. "rayleigh" is the paper's estimate of Q's largest eigenvalue.
            None derives a much smaller one from the cost.
        growth: The factor on the weight, or "sharpe" for the paper's update (11).
        projection: "exact" projects onto bounds and linear constraints at once. "dykstra" cycles
            through them, as the paper does.
        scale: The size of x against which y runs from 0 to 1. None derives it from the model.
        memory: M, the number of values that the line search remembers.
        inner_tolerance: tol_1, on the norm of the projected gradient.
        outer_tolerance: tol_2, on h and on the change in the cost.
        dykstra_tolerance: epsilon in Dykstra's stopping rule (6).
        max_inner: The most iterations for one weight.
        max_outer: The most values of the weight.
    """

    name: ClassVar[str] = "pspg"
    _keeps_sets: ClassVar[bool] = True
    hadamard: Literal["xy", "x2y", "x2y2"] | None = None
    penalty: float | Literal["rayleigh"] | None = None
    growth: float | Literal["sharpe"] = 1.3
    projection: Literal["exact", "dykstra"] = "exact"
    scale: float | None = None
    memory: int = 10
    inner_tolerance: float = 1e-4
    outer_tolerance: float = 1e-6
    dykstra_tolerance: float = 1e-12
    max_inner: int = 200
    max_outer: int = 200

    def __post_init__(self) -> None:
        settings.require_choice(self, "hadamard", "xy", "x2y", "x2y2", None)
        settings.require_choice(self, "projection", "exact", "dykstra")
        settings.require_number(self, "penalty", optional=True, word="rayleigh")
        settings.require_number(self, "growth", above=1, word="sharpe")
        settings.require_number(self, "scale", optional=True)
        settings.require_number(self, "inner_tolerance", "outer_tolerance", "dykstra_tolerance")
        settings.require_count(self, "memory", "max_inner", "max_outer")

    @classmethod
    def paper(cls, **changes: Any) -> PSPG:
        """The settings of section 5, for a portfolio with a budget of 1 and a return target.

        Args:
            **changes: Settings that replace the paper's.
        """
        method = cls(
            penalty="rayleigh",
            growth="sharpe",
            projection="dykstra",
            scale=1.0,
            inner_tolerance=1e-6,
            outer_tolerance=1e-8,
            dykstra_tolerance=1e-8,
            max_inner=1000,
        )
        return replace(method, **changes)

    def _obstacle(self, model: Model) -> str | None:
        for _, the_set in model.sets:
            if not the_set.convex:
                return f"it projects onto convex sets, and {type(the_set).__name__} is not convex"
        if self.hadamard == "xy" and not known_signs(model).all():
            return 'hadamard="xy" needs entries of known sign; use "x2y" or "x2y2" for signed ones'
        if self.growth == "sharpe" and _return_target(model) is None:
            return (
                'growth="sharpe" needs a quadratic cost, one limit, and one inequality that is a '
                "positive return target; give a number such as growth=1.3"
            )
        return integer_obstacle(model) or surrogate_obstacle(model) or gradient_obstacle(model)

    def _describe(self, model: Model) -> str:
        return (
            "Penalty spectral projected gradient. "
            "Takes steps on the cost plus tau * h(x, y), where y marks "
            "the zeros and h vanishes when x * y does. Raises tau until it has."
        )

    def _run(self, run: Run) -> None:
        model = run.model
        f, n = cost_of(model, breakpoints_of(model)), model.without_smooth_terms.size
        scale, curvature = float(self.scale or typical_size(model)), typical_curvature(model)
        h, epsilon = self._hadamard(model, scale), self.dykstra_tolerance
        x_set, y_set = self._sets(run, scale, epsilon)
        spg_dykstra = Loop(run, spg.iterate, f, x_set, y_set)
        tol_1, tol_2 = self.inner_tolerance * scale, self.outer_tolerance * scale**2

        start = np.full(n, scale / n) if run.start is None else run.start[:n].copy()  # S0
        if (x := in_domain(run, f, x_set, start)) is None:
            return
        at = spg.Progress.at(np.append(x, np.zeros(len(h.prices))), n, self.memory)
        x, y = at.point[:n], at.point[n:]
        y_set.project(y.copy(), y)
        run.iterate = x
        first = tau = self._first_penalty(model, f, h, x)
        value, delta, z = f.evaluate(x, np.empty(n)), 1.0, np.zeros(model.program.size)
        for _ in range(self.max_outer):
            delta = delta + _sharpe_step(model, x) if self.growth == "sharpe" else self.growth
            tau *= delta  # S1

            at.restart(f, h, tau, 1 / (curvature + tau))  # S2
            spg_dykstra(self.max_inner, h, at, tau, tol_1)

            previous, value, product = value, f.evaluate(x, np.empty(n)), h.value(at.point)
            z = np.append(x, np.zeros(model.program.size - n))
            run.record(z, value + float(h.prices @ (y < scale / 2)), product, tau, y=y / scale)
            if product <= tol_2 and abs(value - previous) <= tol_2 * curvature:  # S3
                break
            if tau > _LARGEST * max(curvature, first):
                break
            if self.projection == "dykstra" and 0 < product <= np.sqrt(epsilon) * scale**2:
                # What is left of h is within the error of Dykstra's projections, so SPG stalls.
                epsilon = min(epsilon, _FINE)
                spg_dykstra = Loop(run, spg.iterate, f, *self._sets(run, scale, epsilon))
        if h.prices.any():  # the squared penalties only bring an entry near zero
            dropped = at.point[h.indicator] > scale / 2
            z[h.column[dropped]] = h.anchor[dropped]
        finish(run, z)
        repair(run, z)

    def _sets(self, run: Run, scale: float, epsilon: float) -> tuple[Region, Region]:
        """The convex sets in which x and y stay."""
        model, epsilon = run.model, epsilon * scale**2
        cycling: dict[str, Any] = {"epsilon": epsilon, "in_cycles": self.projection == "dykstra"}
        program = model.without_smooth_terms
        breakpoints = breakpoints_of(model)
        own = model.lifted.stop
        return (
            region_of(run, program, model.sets, breakpoints=breakpoints, own=own, **cycling),
            region_of(run, _y_program(model, scale), **cycling),
        )

    def _hadamard(self, model: Model, scale: float) -> spg.Hadamard:
        entries, signs = model.rules.entries, known_signs(model)
        kind = self.hadamard or ("xy" if signs.all() else "x2y")
        return spg.Hadamard(
            column=entries.column.astype(np.int64),
            anchor=entries.anchor.astype(float),
            sign=(signs if kind == "xy" else entries.side).astype(float),
            indicator=entries.indicator.astype(np.int64) + model.without_smooth_terms.size,
            x_squared=kind != "xy",
            y_squared=kind == "x2y2",
            scale=scale,
            prices=model.rules.prices.astype(float),
        )

    def _first_penalty(self, model: Model, cost: Cost, h: spg.Hadamard, x: Floats) -> float:
        if self.penalty != "rayleigh":
            # With half the curvature, tau * x^2 is what an entry saves, to set against its price.
            share = 0.5 if h.x_squared and h.prices.any() else _FIRST
            return float(self.penalty or share * typical_curvature(model))
        _, z = curvature_along(cost, x, np.ones(len(x)), typical_size(model))
        return curvature_along(cost, x, z, typical_size(model))[0] or typical_curvature(model)


def _y_program(model: Model, scale: float) -> Program:
    """0 <= y <= 1 and sum(y) >= n - K for each limit, all times `scale`."""
    rules = model.rules
    always, _ = rules.indicator_range(rules.present)
    none, least = np.zeros(len(always)), scale * (rules.weights @ np.ones(len(always)) - rules.most)
    sides = Sides(none, np.where(always, 0.0, scale), least, np.full(len(least), np.inf))
    return Program.of(Hessian(none), none, rules.weights, sides)


def _return_target(model: Model) -> tuple[Floats, float] | None:
    """v and rho of the one inequality v'x >= rho, if the model is such a portfolio."""
    program = model.program
    rows = np.flatnonzero(program.row_lower < program.row_upper)
    if len(rows) != 1 or len(model.rules.most) != 1 or model.smooth:
        return None
    target = max(program.row_lower[rows[0]], -program.row_upper[rows[0]])
    if target <= 0 or not program.has_quadratic_cost:
        return None
    return program.rows[rows].toarray()[0], float(target)


def _sharpe_step(model: Model, x: Floats) -> float:
    """What (11) adds to the growth factor delta."""
    mean, target = _return_target(model) or (x, 0.0)
    n, risk = len(model.rules.prices), np.sqrt(max(float(x @ model.program.hessian.dot(x)), 1e-300))
    return float(max(n - model.rules.most[0], 0) * target / n * abs(mean @ x) / risk)
