"""Variables that only name an expression, and a ratio that was scaled by hand."""

import cvxpy as cp
import numpy as np
import pytest
from enumerating import assert_optimal, best_choice

import cvxcard
from cvxcard import card
from cvxcard.bridge.parse import Parser

ROOT = np.diag([0.2, 0.3, 0.25, 0.4]) + 0.05 * np.random.default_rng(0).normal(size=(4, 4))
MEAN, HELD = np.array([0.05, 0.1, 0.06, 0.12]), np.array([0.5, 0.5, 0, 0])


@pytest.mark.parametrize("cost", [lambda g, w: 3 * g**2 - MEAN @ w, lambda g, w: 2 * g + 1])
def test_an_epigraph_is_a_quadratic_cost_and_keeps_its_dual(cost):
    w, g = cp.Variable(4), cp.Variable(nonneg=True)
    constraints = [cp.SOC(2 * g, ROOT @ w), cp.sum(w) == 1]
    problem = cp.Problem(cp.Minimize(cost(g, w)), [*constraints, card(w) <= 2])
    assert not Parser(problem).parse().model.program.cones
    result, dual = cvxcard.solve(problem), np.concatenate(constraints[0].dual_value, axis=None)
    fixed = cp.Problem(problem.objective, [*constraints, w[w.value == 0] == 0])
    assert result.value == pytest.approx(fixed.solve(solver=cp.CLARABEL), rel=1e-6)
    assert result[g] == pytest.approx(g.value, rel=1e-3)
    assert dual == pytest.approx(np.concatenate(constraints[0].dual_value, axis=None), abs=1e-3)


def test_aliases_as_cvxportfolio_writes_them():
    after, trade, active = (cp.Variable(4) for _ in range(3))

    def build(on):
        ties = [after == trade + HELD, after - 0.25 == active, cp.sum(trade) == 0]
        links = [cp.abs(trade) <= on, cp.sum(on) <= 3]
        return cp.sum_squares(ROOT @ active) - MEAN @ after / 9, ties + links

    cost, constraints = build(cp.Variable(4, boolean=True))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    best = best_choice(build, 4)
    assert Parser(problem).parse().model.program.size == 4
    assert_optimal(cvxcard.solve(problem), best, proven=True)
    assert np.count_nonzero(trade.value) == 3 and active.value == pytest.approx(after.value - 0.25)


@pytest.mark.parametrize(
    ("cost", "further", "cap", "is_ratio"),
    [
        (lambda y: 9 * cp.sum_squares(ROOT @ y), lambda y, k: [], 1e3, True),
        (lambda y: cp.norm1(ROOT @ y), lambda y, k: [cp.norm(y) <= 0.8 * k], 1e3, True),
        (lambda y: cp.norm1(ROOT @ y), lambda y, k: [], 10.5, True),  # so small an M binds
        (lambda y: cp.norm1(ROOT @ y), lambda y, k: [y[1] <= 3], 1e3, False),
        (lambda y: cp.norm1(ROOT @ y - 1), lambda y, k: [], 1e3, False),
    ],
)
def test_a_ratio_scaled_by_hand(cost, further, cap, is_ratio):
    y, product, k = cp.Variable(4), cp.Variable(4, nonneg=True), cp.Variable()

    def build(on):
        products = [product <= k, product <= cap * on, product >= k - cap * (1 - on)]
        links = [y <= 0.7 * product, y >= 0.2 * product, cp.sum(on) <= 3]
        scaled = [cp.sum(y) == k, MEAN @ y - 0.01 * k == 1, *further(y, k)]
        return cost(y), products + links + scaled

    best, (objective, constraints) = best_choice(build, 4), build(cp.Variable(4, boolean=True))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert (Parser(problem).parse().model.ratio is not None) == is_ratio
    assert_optimal(cvxcard.solve(problem), best, proven=True)
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-6
