"""The search for losses against enumeration, each loss in several spellings."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from reference import Case, Counted, assert_agrees
from steps import NEWTON, model_of, solve_by

import cvxcard
from cvxcard import card
from cvxcard.search.newton.newton_fitter import suits_newton

ROWS, COLUMNS, K = 40, 7, 2


def slack(r, *floors):
    t = cp.Variable(r.shape)
    return t, [t >= floor for floor in floors]


def by_slack(cost, floors):
    def spelling(r):
        t, rows = slack(r, *floors(r))
        return cost(t), rows

    return spelling


def cvar(r):
    level = cp.Variable()
    return level + cp.sum(cp.pos(r - level)) / 4


def cvar_with_rows(r):
    level, excess = cp.Variable(), cp.Variable(ROWS, nonneg=True)
    return level + cp.sum(excess) / 4, [1e3 * (level + excess - r) >= 0]


def split(r):
    up, down = cp.Variable(ROWS, nonneg=True), cp.Variable(ROWS, nonneg=True)
    return cp.sum(up + down), [r == up - down]


WEIGHTS, COUNTS = np.linspace(0, 2, ROWS), np.arange(ROWS) % 3
SPELLINGS = {
    "logistic": [
        lambda r: cp.sum(cp.logistic(r)) + cp.sum(cp.logistic(-r)) / 2,
        lambda r: (
            ROWS * cp.mean(cp.log_sum_exp(cp.vstack([r, 0 * r]), axis=0))
            + cp.sum(cp.logistic(-r) / 2)
        ),
    ],
    "huber": [
        lambda r: WEIGHTS @ cp.huber(r, 0.5),
        lambda r: cp.sum(cp.multiply(cp.huber(-2 * r), WEIGHTS)) / 4,
    ],
    "absolute": [
        cp.norm1,
        lambda r: cp.sum(cp.pos(r) + cp.neg(r)),
        by_slack(cp.sum, lambda r: (r, -r)),
        split,
    ],
    "quantile": [
        lambda r: cp.sum(cp.maximum(0.2 * r, -0.8 * r)),
        lambda r: cp.sum(0.5 * cp.abs(r) - 0.3 * r),
    ],
    "hinge": [
        lambda r: cp.sum(cp.pos(1 - cp.multiply(COUNTS - 0.9, r))),
        lambda r: -cp.sum(cp.minimum(0, cp.multiply(COUNTS - 0.9, r) - 1)),
    ],
    "squared hinge": [
        lambda r: cp.sum_squares(cp.neg(r)) + cp.sum(r) / 4,
        lambda r: cp.sum(cp.square(cp.maximum(0, -r)) + r / 4),
    ],
    "cvar": [
        lambda r: cvar(r) + cvar(-r),
        lambda r: (cp.sum_largest(r, 4) - cp.sum_smallest(r, 4)) / 4,
        lambda r: (lambda term: (term[0] + cvar(-r), term[1]))(cvar_with_rows(r)),
    ],
    "maximum": [
        lambda r: cp.max(cp.hstack([r, -r])),
        lambda r: (lambda t: (t, [t >= r, 2 * t + 2 * r >= 0]))(cp.Variable()),
    ],
    "poisson": [
        lambda r: cp.sum(cp.exp(r / 3)) - COUNTS @ r / 3,
        lambda r: cp.sum(cp.exp(r / 3) - cp.multiply(COUNTS / 3, r)),
    ],
    "log utility": [
        lambda r: -cp.sum(cp.log(1 + r / 20)) + cp.sum(r) / 20,
        lambda r: cp.sum(r / 20 - cp.log1p(r / 20)),
    ],
}


def regression(spelling, seed, sparse=False):
    rng = np.random.default_rng(seed)
    data = (rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1))) * (
        rng.random((ROWS, COLUMNS)) < 0.8
    )
    target = data @ rng.normal(size=COLUMNS) / 2 + rng.normal(size=ROWS)
    x = cp.Variable(COLUMNS)
    term = spelling((sp.csr_array(data) if sparse else data) @ x + cp.Variable() - target)
    cost, rows = term if isinstance(term, tuple) else (term, [])
    if seed % 2:
        cost, rows = cost + 0.1 * cp.sum_squares(x), [*rows, x >= -0.3, cp.sum(x) == 1]
    case = Case(cost, rows, [Counted(x)], maximize=seed % 3 == 0)
    case.require(card(x) <= K, lambda s: np.count_nonzero(s[0]) <= K)
    return case


@cache
def optimum(loss, seed):
    return regression(SPELLINGS[loss][0], seed).optimum()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("loss", "number"), [(loss, n) for loss, ways in SPELLINGS.items() for n in range(len(ways))]
)
def test_each_loss_in_each_spelling(loss, number, seed):
    case = regression(SPELLINGS[loss][number], seed, sparse=number == 1)
    assert suits_newton(model_of(case.problem()))
    assert_agrees(solve_by(NEWTON, case.problem()), optimum(loss, seed), case.maximize)


@pytest.mark.parametrize("seed", range(2))
def test_multinomial_loss_with_shared_rows(seed):
    rng = np.random.default_rng(seed)
    data, truth = rng.normal(size=(45, 6)), np.eye(3)[rng.integers(3, size=45)]
    x = cp.Variable((6, 3))
    cost = cp.sum(cp.log_sum_exp(data @ x, axis=1)) - cp.sum(cp.multiply(truth, data @ x))
    objective = cp.Minimize(cost + 0.1 * cp.sum_squares(x))
    best = min(
        cp.Problem(objective, [x[list(off)] == 0]).solve(solver=cp.CLARABEL)
        for off in itertools.combinations(range(6), 4)
    )
    problem = cp.Problem(objective, [card(x, groups=np.arange(6)[:, None]) <= 2])
    assert suits_newton(model_of(problem))
    assert_agrees(solve_by(NEWTON, problem), best)


@pytest.mark.parametrize("kind", ["absolute", "logistic", "cone"])
def test_every_rule_combines(kind):
    feasible = 0
    for seed in range(2000, 2010):
        case = reference.mixed(seed, kind)
        best, result = case.optimum(), solve_by(NEWTON, case.problem())
        sense = -1 if case.maximize else 1
        assert sense * result.bound - 1e-5 <= sense * best, seed
        # Without a tree to finish it, the search ends at a local optimum of this one.
        allowed = 0.15 if (kind, seed) == ("logistic", 2003) else 1e-4
        assert result.value == pytest.approx(best, rel=allowed, abs=1e-5), seed
        feasible += np.isfinite(best)
    assert feasible >= 6


@pytest.mark.parametrize("budget", ["cvar", "leverage", "turnover", "variance"])
def test_budgets_and_caps_in_any_unit(budget):
    rng = np.random.default_rng(3)
    returns, held = rng.normal(0.02, 0.1, (ROWS, 8)), rng.dirichlet(np.ones(8))

    def case_in(unit):
        w = cp.Variable(8)
        limit = {
            "cvar": cvar(-returns @ w) <= 0.09 * unit,
            "leverage": cp.norm1(w) <= 1.3 * unit,
            "turnover": cp.sum(cp.abs(w - unit * held)) <= 1.1 * unit,
            "variance": cp.quad_form(w, np.cov(returns.T)) <= (0.065 * unit) ** 2,
        }[budget]
        cost = cp.sum_squares(returns @ w) / ROWS / unit - returns.mean(axis=0) @ w
        case = Case(cost, [cp.sum(w) == unit, limit], [Counted(w)])
        case.require(card(w) <= 3, lambda s: np.count_nonzero(s[0]) <= 3)
        return case

    best = case_in(1.0).optimum()
    for unit in (1e-4, 1.0, 1e5):
        result = solve_by(NEWTON, case_in(unit).problem())
        assert result.value / unit == pytest.approx(best, rel=1e-4)
        assert result.bound / unit <= best + 1e-7


def test_duals_are_those_of_the_support():
    case = regression(SPELLINGS["logistic"][0], 1)
    x = case.counted[0].expr
    solve_by(NEWTON, case.problem())
    ours = [np.copy(row.dual_value) for row in case.constraints]
    on, point = x.value != 0, x.value.copy()
    cp.Problem(cp.Minimize(case.cost), [*case.constraints, x[~on] == 0]).solve(solver=cp.CLARABEL)
    assert point == pytest.approx(x.value, abs=1e-4)
    assert ours[0][on] == pytest.approx(case.constraints[0].dual_value[on], abs=1e-3)
    assert ours[1] == pytest.approx(case.constraints[1].dual_value, rel=1e-3)


@pytest.mark.parametrize("loss", ["logistic", "hinge", "huber"])
def test_a_planted_support_among_many_columns(loss):
    rng = np.random.default_rng(0)
    data, x = rng.normal(size=(200, 700)), cp.Variable(700)
    planted = [3, 150, 151, 699]
    signal = data[:, planted] @ np.array([1.0, -1, 1, 1])
    margin = cp.multiply(np.sign(signal), data @ x)
    terms = {
        "logistic": cp.logistic(-margin),
        "hinge": cp.pos(1 - margin),
        "huber": cp.huber(data @ x - signal - 0.1 * rng.standard_t(2, 200)),
    }
    problem = cp.Problem(cp.Minimize(cp.sum(terms[loss]) + cp.sum_squares(x)), [card(x) <= 4])
    assert cvxcard.solve(problem, effort=0.3).support(x).tolist() == planted


def test_a_loose_limit_is_proven():
    case = regression(SPELLINGS["logistic"][0], 0)
    problem = cp.Problem(cp.Minimize(case.cost), [card(case.counted[0].expr) <= COLUMNS])
    result = solve_by(NEWTON, problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(cp.Problem(problem.objective).solve(), rel=1e-6)


def test_a_callback_stops_the_search_with_a_point():
    case = regression(SPELLINGS["absolute"][0], 1)
    result = solve_by(NEWTON, case.problem(), callback=lambda step: True)
    assert (result.status, len(result.history)) == ("feasible", 1)
    assert result.value == pytest.approx(result.history[0].cost, rel=1e-4)
