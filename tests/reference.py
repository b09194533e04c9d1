"""Seeded small models, and their optima by enumeration with CVXPY alone."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from cvxcard import card, zero_or_at_least

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the folder ../shared")

COSTS = ("quadratic", "singular", "least_squares", "linear", "cone", "absolute", "logistic")
_FAR = 1e3  # stands for no bound in the enumeration; the models keep well inside it
FREE = 2


@dataclass
class Counted:
    """An expression whose entries are each 0, FREE, or of sign 1 or -1 and at least `size`."""

    expr: cp.Expression
    size: float | np.ndarray = 0.0
    signed: bool = False
    nonneg: bool = False

    def states(self):
        if not self.signed and not np.any(self.size):
            return (0, FREE)
        return (0, 1) if self.nonneg else (0, 1, -1)


@dataclass
class Case:
    """A convex model with rules, each stated twice: for cvxcard, and as a test on states."""

    cost: cp.Expression
    constraints: list
    counted: list[Counted]
    rules: list = field(default_factory=list)
    tests: list[Callable] = field(default_factory=list)
    charge: cp.Expression | float = 0.0
    price: Callable = lambda states: 0.0
    maximize: bool = False

    def problem(self):
        total = self.cost + self.charge
        objective = cp.Maximize(-total) if self.maximize else cp.Minimize(total)
        return cp.Problem(objective, self.constraints + self.rules)

    def require(self, rule, test):
        self.rules.append(rule)
        self.tests.append(test)

    def optimum(self):
        """The best value of `problem()`, by one convex solve for each support that matters."""
        ends = [(cp.Parameter(c.expr.size), cp.Parameter(c.expr.size)) for c in self.counted]
        pinned = [
            side
            for c, (low, high) in zip(self.counted, ends, strict=True)
            for side in (c.expr >= low, c.expr <= high)
        ]
        problem, best = cp.Problem(cp.Minimize(self.cost), self.constraints + pinned), np.inf
        choices = [itertools.product(c.states(), repeat=c.expr.size) for c in self.counted]
        for combination in itertools.product(*choices):
            states = [np.array(state) for state in combination]
            if not self._allows(states) or self._can_grow_for_free(states):
                continue
            for c, state, (low, high) in zip(self.counted, states, ends, strict=True):
                low.value = np.select([state == 0, state == 1], [0.0, c.size], -_FAR)
                high.value = np.select([state == 0, state == -1], [0.0, -np.array(c.size)], _FAR)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    problem.solve(solver=cp.CLARABEL)
                except cp.SolverError:
                    problem.solve(solver=cp.SCS, eps=1e-8)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                best = min(best, problem.value + self.price(states))
        return -best if self.maximize else best

    def _allows(self, states):
        return all(test(states) for test in self.tests)

    def _can_grow_for_free(self, states):
        for c, state in zip(self.counted, states, strict=True):
            for entry in np.flatnonzero(state == 0) if not np.any(c.size) else ():
                price, state[entry] = self.price(states), c.states()[1]
                grows = self._allows(states) and self.price(states) <= price
                state[entry] = 0
                if grows:
                    return True
        return False


def convex_part(rng, n, kind):
    """A variable, a cost of this kind, constraints, and whether the variable is nonnegative."""
    nonneg = bool(rng.random() < 0.5)
    x = cp.Variable(n, nonneg=nonneg and rng.random() < 0.5)
    constraints = [x >= 0 if nonneg else x >= -rng.uniform(0.5, 2), x <= rng.uniform(0.45, 2, n)]
    if nonneg or rng.random() < 0.4:
        constraints.append(cp.sum(x) == 1)
    if rng.random() < 0.4:
        constraints.append(rng.normal(size=n) @ x >= rng.uniform(-0.5, 0.3))
    data = rng.normal(size=(n - 2 if kind == "singular" else 2 * n, n)) + rng.normal(size=n) / 2
    target, slope = rng.normal(size=len(data)), rng.normal(size=n)
    if kind in ("quadratic", "singular"):
        cost = cp.quad_form(x, cp.psd_wrap(data.T @ data / n)) + slope @ x
    elif kind == "least_squares":
        cost = cp.sum_squares(data @ x + cp.Variable() - target)
    elif kind == "linear":
        cost = slope @ x
    elif kind == "cone":
        cost = slope @ x
        constraints.append(cp.norm(data @ x) <= rng.uniform(0.6, 1.1) * np.sqrt(2 * n))
    elif kind == "absolute":
        cost = cp.norm1(data @ x - target)
    else:
        cost = cp.sum(cp.logistic(cp.multiply(np.sign(target), data @ x)))
    return x, cost, constraints, nonneg


def limited(seed, kind=None, n=7):
    """A model under one limit `card(x) <= K`."""
    rng = np.random.default_rng(seed)
    x, cost, constraints, _ = convex_part(rng, n, kind or COSTS[seed % len(COSTS)])
    case, k = Case(cost, constraints, [Counted(x)]), int(rng.integers(1, 4))
    case.require(card(x) <= k, lambda s: np.count_nonzero(s[0]) <= k)
    case.maximize = bool(rng.random() < 0.3)
    return case


def mixed(seed, kind=None):
    """A model under a random combination of the rules. Some are infeasible."""
    rng = np.random.default_rng(seed)
    second = rng.choice(["none", "none", "trades", "jumps", "sums"])
    n = 5 if second == "none" else 4
    x, cost, constraints, nonneg = convex_part(rng, n, kind or COSTS[seed % len(COSTS)])
    first = Counted(x, nonneg=nonneg)
    case, k = Case(cost, constraints, [first]), int(rng.integers(1, n))
    case.maximize = bool(rng.random() < 0.3)

    if rng.random() < 0.45:
        first.size = rng.uniform(0.1, 0.45, n) if rng.random() < 0.5 else rng.uniform(0.1, 0.4)
        case.rules.append(zero_or_at_least(x, first.size))
    if np.any(first.size) and (draw := rng.random()) < 0.5:
        if draw < 0.25:
            case.require(card(x) == k, lambda s: np.count_nonzero(s[0]) == k)
        else:
            case.require(card(x) >= k, lambda s: np.count_nonzero(s[0]) >= k)
    elif rng.random() < 0.7:
        case.require(card(x) <= k, lambda s: np.count_nonzero(s[0]) <= k)
    if rng.random() < 0.25:
        case.require(card(x[:3]) <= 1, lambda s: np.count_nonzero(s[0][:3]) <= 1)
    if rng.random() < 0.3:
        labels, most = rng.choice(["a", "b", "c"], n), int(rng.integers(1, 3))
        case.require(card(x, groups=labels) <= most, lambda s: len(set(labels[s[0] != 0])) <= most)
    if not nonneg and second == "none" and rng.random() < 0.4:
        first.signed = True
        case.require(
            2 * card(cp.neg(x)) + card(cp.pos(x)) <= 3,
            lambda s: 2 * np.sum(s[0] < 0) + np.sum(s[0] > 0) <= 3,
        )
    if second != "none":
        held = rng.dirichlet(np.ones(n)) * (rng.random(n) < 0.7)
        expr = {"trades": x - held, "jumps": cp.diff(x), "sums": rng.integers(0, 2, (3, n)) @ x}
        other, changes = Counted(expr[second]), int(rng.integers(1, 4))
        case.counted.append(other)
        case.require(card(other.expr) <= changes, lambda s: np.count_nonzero(s[1]) <= changes)
        if not np.any(first.size) and rng.random() < 0.3:
            other.size = 0.1
            case.rules.append(zero_or_at_least(other.expr, 0.1))
    if rng.random() < 0.4 or not case.rules:
        _add_prices(case, x, rng)
    return case


def _add_prices(case, x, rng):
    n, draw = x.size, rng.random()
    if draw < 0.3:
        labels = np.arange(n) // 2
        case.charge = 0.3 * card(x, groups=labels)
        case.price = lambda s: 0.3 * len(set(labels[s[0] != 0]))
    elif draw < 0.65:
        prices = rng.uniform(-0.2 if np.any(case.counted[0].size) else 0.0, 0.4, n)
        case.charge = prices @ card(x, axis=())
        case.price = lambda s: prices @ (s[0] != 0)
    else:
        case.charge = 0.15 * card(case.counted[-1].expr)
        case.price = lambda s: 0.15 * np.count_nonzero(s[-1])


def assert_agrees(result, optimum, maximize=False):
    """The result has the optimum's value, and claims nothing false."""
    if np.isinf(optimum):
        assert result.status == "infeasible"
        return
    sense, tolerance = -1 if maximize else 1, 2e-6 * (1 + abs(optimum))
    assert result.status in ("optimal", "feasible")
    assert -tolerance <= sense * (result.value - optimum) <= 1e-4 * abs(optimum) + tolerance
    assert sense * (result.bound - optimum) <= tolerance
