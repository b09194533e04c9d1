"""What users really bring: odd units, degenerate data, edge cases, failures and threads."""

import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numba
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from markets import best_long_only, best_subset, market, portfolio, regression, subset_problem
from steps import CONIC, only

import cvxcard
from cvxcard import ModelError, card, datasets, zero_or_at_least
from cvxcard.search.tableau import tableau
from cvxcard.subproblems import backends, reduced
from cvxcard.utilities import compiled


def support(problem, variable, **options):
    return cvxcard.solve(problem, **options).support(variable).tolist()


@pytest.mark.parametrize(
    "units", [{"scale": 1e-6}, {"scale": 1e8}, {"budget": 1e7}, {"budget": 1e-3}]
)
def test_units_of_cost_and_budget(units):
    expected = support(*portfolio(5, 60))
    problem, w = portfolio(5, 60, **units)
    assert support(problem, w) == expected
    assert w.value.sum() == pytest.approx(units.get("budget", 1), rel=1e-13)


@pytest.mark.parametrize("scale", [1e-6, 1e8])
@pytest.mark.parametrize("budget", [1e-3, 1e7])
@pytest.mark.parametrize("kind", ["cone", "linear", "priced", "trades"])
def test_units_on_other_shapes(kind, scale, budget):
    mean, cov = market(16)
    root = np.linalg.cholesky(cov).T
    returns = np.random.default_rng(0).normal(size=(40, 16)) @ root

    def solve(scale, budget):
        w = cp.Variable(16, nonneg=True)
        rules, counted = [cp.sum(w) == budget, card(w) <= 3], w
        if kind == "cone":
            cost = -mean @ w
            rules.append(cp.norm(root @ w) <= budget * 0.8 * np.sqrt(np.median(cov.diagonal())))
        elif kind == "linear":
            cost = cp.norm1(returns @ w)
        elif kind == "priced":
            cost, rules = cp.quad_form(w, cov) + 2e-5 * budget**2 * card(w), rules[:1]
        else:
            cost, counted = cp.quad_form(w, cov), w - budget / 16
            rules = [rules[0], card(counted) <= 4, zero_or_at_least(counted, 0.03 * budget)]
        return support(cp.Problem(cp.Minimize(scale * cost), rules), counted)

    assert solve(scale, budget) == solve(1, 1)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, lambda r: cp.norm(r, 3)])
def test_columns_of_very_different_sizes(loss):
    features, response = regression(40, 24)
    sizes = 10.0 ** np.random.default_rng(1).integers(-5, 6, 24)
    found = []
    for matrix in (features, features * sizes):
        x = cp.Variable(24)
        found.append(
            support(cp.Problem(cp.Minimize(loss(matrix @ x - response)), [card(x) <= 4]), x)
        )
    assert found[0] == found[1] == [0, 1, 2, 3]


def test_a_large_offset_in_the_response():
    features, response = regression(40, 20)
    x, level = cp.Variable(20), cp.Variable()
    cost = cp.sum_squares(features @ x + level - (response + 1e5))
    expected = best_subset(features - features.mean(0), response - response.mean(), 4)
    result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [card(x) <= 4]))
    assert result.bound <= expected * (1 + 1e-9) and result.value == pytest.approx(expected)


@pytest.mark.parametrize("form", ["plain", "six decimals", "float32", "with cash"])
@pytest.mark.parametrize("as_cap", [False, True])
def test_singular_covariances(form, as_cap):
    cov = np.cov(
        np.random.default_rng(0).normal(size=(24, 12)) * 0.03 + np.linspace(-0.04, 0.04, 12)
    )
    if form == "with cash":
        cov[3] = cov[:, 3] = 0
    cov = {"six decimals": cov.round(6), "float32": cov.astype(np.float32)}.get(form, cov)
    expected = best_long_only(cov.astype(float), 3)
    w = cp.Variable(24, nonneg=True)
    risk, rules = cp.quad_form(w, cov), [cp.sum(w) == 1, card(w) <= 3]
    if as_cap:
        cap = 1.5 * expected + 1e-6
        result = cvxcard.solve(cp.Problem(cp.Maximize(np.arange(24) @ w), [*rules, risk <= cap]))
        assert result.status in ("optimal", "feasible") and risk.value <= cap * (1 + 1e-6)
    else:
        result = cvxcard.solve(cp.Problem(cp.Minimize(risk), rules))
        assert result.value == pytest.approx(expected, abs=1e-12)
        assert result.bound <= expected + 1e-12


def test_duplicate_zero_and_collinear_columns():
    features, response = regression(40, 16)
    features[:, 5], features[:, 6], features[:, 7] = (
        features[:, 0],
        0,
        features[:, 1] - features[:, 2],
    )
    for k in (2, 4, 15):
        problem, _ = subset_problem(features, response, k)
        assert problem.solve(method="card") == pytest.approx(best_subset(features, response, k))


def test_ties_and_redundant_constraints():
    w = cp.Variable(30)
    rules = [cp.sum(w) == 1, 2 * cp.sum(w) == 2, cp.sum(w) <= 1, w >= 0, w >= -1, 0 * w <= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w)), [*rules, card(w) <= 4, card(w) <= 6])
    assert problem.solve(method="card") == pytest.approx(0.25)


@pytest.mark.parametrize(
    "convert",
    [
        np.float32,
        np.int64,
        pd.DataFrame,
        sp.csr_matrix,
        sp.coo_array,
        np.asfortranarray,
        lambda a: a.T.tolist(),
    ],
)
def test_kinds_of_data(convert):
    features, response = (np.rint(3 * part) for part in regression())
    x = cp.Variable(14)
    data = convert(features)
    data = cp.Constant(
        data.to_numpy() if isinstance(data, pd.DataFrame) else data
    )  # lists hold columns
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - response.tolist())), [card(x) <= 3])
    assert problem.solve(method="card") == pytest.approx(best_subset(features, response, 3))


def test_pandas_labels_and_sizes():
    x, names = cp.Variable(4), list("wxyz")
    sectors = pd.Series(["oil", "bank", "oil", "food"], names, dtype="category")
    rules = [card(x, groups=sectors) <= 1, zero_or_at_least(x, pd.Series([1, 1, 2.5, 1], names))]
    cp.Problem(cp.Minimize(cp.sum_squares(x - [2, 2.5, 2, 1])), rules).solve(method="card")
    assert x.value == pytest.approx([2, 0, 2.5, 0])


@pytest.mark.parametrize(
    ("k", "whole"), [(0, 0), (3.0, 3), (2.5, 2), (np.int32(1), 1), (14, 14), (99, 14)]
)
def test_values_of_k(k, whole):
    features, response = regression()
    result = cvxcard.solve(subset_problem(features, response, k)[0])
    expected = best_subset(features, response, whole) if whole else response @ response
    assert (result.status, result.value) == ("optimal", pytest.approx(expected))


@pytest.mark.parametrize(
    "rules",
    [
        lambda w: [card(w) <= -1],
        lambda w: [card(w) <= 0, cp.sum(w) == 1],
        lambda w: [card(w) <= 10, cp.sum(w) == 1, w >= 0, w <= 0.09],
        lambda w: [card(w) <= 2, w[:3] >= 0.1],
        lambda w: [card(w) <= 5, cp.sum(w) == 1, cp.sum(w) >= 2],
        lambda w: [card(w) <= 5, cp.norm(w - 1) <= 1, w <= 0.5],
        lambda w: [card(w) == 2.5, zero_or_at_least(w, 0.1)],
        lambda w: [card(w) >= 11, zero_or_at_least(w, 0.1), w >= 0, cp.sum(w) == 1],
        lambda w: [zero_or_at_least(w, 0.5), w >= 0.1, w <= 0.4],
    ],
)
def test_infeasibility_is_proven(rules):
    w = cp.Variable(200)
    assert (
        cvxcard.solve(cp.Problem(cp.Minimize(cp.sum_squares(w)), rules(w))).status == "infeasible"
    )


def test_entries_that_bounds_force_to_be_nonzero():
    x = cp.Variable(30)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - np.arange(30))), [x[:2] <= -1, card(x) <= 5]
    )
    assert support(problem, x) == [0, 1, 27, 28, 29]


@pytest.mark.parametrize("curved", [False, True])
def test_unbounded(curved):
    x = cp.Variable(40)
    gain = cp.sum(x) - (cp.sum_squares(x[1:]) if curved else 0)
    problem = cp.Problem(cp.Maximize(gain), [x >= 0, card(x) <= 4])
    assert (problem.solve(method="card"), problem.status) == (np.inf, "unbounded")


@pytest.mark.parametrize("n", [4, 40])
def test_a_limit_can_bound_what_was_unbounded(n):
    x = cp.Variable(n)
    problem = cp.Problem(cp.Maximize(np.arange(1, n + 1) @ x), [cp.sum(x) == 1, card(x) <= 1])
    assert problem.solve(method="card") == pytest.approx(n)


def test_a_cone_model_whose_relaxation_is_unbounded():
    x = cp.Variable(50)
    gain = np.arange(1, 51) @ x - 0.01 * cp.norm(x)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, card(x) <= 1])
    assert problem.solve(method="card") == pytest.approx(49.99)


def test_a_variable_only_inside_card():
    x, y = cp.Variable(3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x - 1, 3) + card(y)), [card(x - y) <= 1])
    assert problem.solve(method="card") == pytest.approx(2 ** (1 / 3), abs=1e-6)
    assert not y.value.any()


def test_a_failing_solver_does_not_end_the_search(monkeypatch):
    features, response = regression(40, 30)
    x = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.norm(features @ x - response, 3)), [card(x) <= 5])
    expected, calls, solve = problem.solve(method="card"), [], backends._Clarabel.solve

    def flaky(self, *arguments):
        calls.append(None)
        if len(calls) % 3 == 1:
            raise RuntimeError("numerical trouble")
        return solve(self, *arguments)

    monkeypatch.setattr(backends._Clarabel, "solve", flaky)
    assert problem.solve(method="card") == pytest.approx(expected, rel=1e-6)


def test_the_time_limit_keeps_the_best_point(monkeypatch):
    problem, _ = subset_problem(*regression(30, 300), 9)
    ticks = iter(np.arange(0, 1e3, 1e-3))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    result = cvxcard.solve(problem, time_limit=1, effort=1e9)
    assert result.status == "feasible" and 1 <= result.seconds <= 1.1


@pytest.mark.parametrize("moves", [4, 200])
def test_ctrl_c_keeps_the_best_point(monkeypatch, moves):
    problem, x = subset_problem(*regression(30, 300), 9)
    make, calls = tableau.Tableau.make, []

    def interrupted(self, move):
        calls.append(move)
        if len(calls) == moves:
            raise KeyboardInterrupt
        return make(self, move)

    monkeypatch.setattr(tableau.Tableau, "make", interrupted)
    result = cvxcard.solve(problem, effort=1e9)
    assert result.status == "feasible" and 0 < np.count_nonzero(x.value) <= 9


def test_data_is_left_untouched():
    mean, cov = market(30)
    features, sparse = regression(10, 30)[0], sp.random_array((5, 30), density=0.3, format="csr")
    w = cp.Variable(30)
    cost = cp.quad_form(w, cov) + cp.sum_squares(features @ w) + cp.sum_squares(sparse @ w)
    problem = cp.Problem(cp.Minimize(cost), [mean @ w == 1, sparse @ w <= 9, card(w) <= 4])
    arrays = [c.value.data if sp.issparse(c.value) else c.value for c in problem.constants()]
    copies = [array.copy() for array in arrays]
    assert cvxcard.solve(problem).status == "optimal"
    assert all(np.array_equal(array, copy) for array, copy in zip(arrays, copies, strict=True))


def test_threads_solve_different_problems_at_once():
    def solve(seed):
        return portfolio(5, 60, seed)[0].solve(method="card")

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(12))) == [solve(seed) for seed in range(12)]


def peak_bytes(problem):
    portfolio(5, 40)[0].solve(method="card")
    tracemalloc.start()
    problem.solve(method="card", effort=0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.value < np.inf
    return peak


def test_no_square_matrix_is_formed():
    n = 20_000
    data, w = datasets.factor_market(n, 5), cp.Variable(n, nonneg=True)
    banded = sp.diags_array(
        [np.full(n - 1, -0.4), np.ones(n), np.full(n - 1, -0.4)], offsets=[-1, 0, 1]
    )
    costs = (
        cp.quad_form(data.loadings.T @ w, np.eye(5))
        + cp.sum_squares(cp.multiply(data.specific, w)),
        cp.quad_form(w, sp.csr_array(banded)),
        cp.sum_squares(sp.csr_array(banded) @ w),
    )
    for cost in costs:
        assert peak_bytes(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, card(w) <= 5])) < n * n / 4


def test_a_wide_matrix_is_not_copied():
    features, response = regression(500, 6000)
    assert peak_bytes(subset_problem(features, response, 4)[0]) < 0.6 * features.nbytes


def test_a_support_too_large_for_the_tableau_is_rounded(monkeypatch):
    monkeypatch.setattr(tableau, "_MOST_ENTRIES", 1000)
    x = cp.Variable(200)
    rules = [card(x) <= 100, cp.sum(x) >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(200))), rules)
    assert support(problem, x) == list(range(100, 200))


def test_a_model_too_large_for_the_solver_is_refused(monkeypatch):
    monkeypatch.setattr(reduced, "_MOST_ENTRIES", 1000)
    with pytest.raises(ModelError, match="too large"):
        portfolio(5, 100)[0].solve(method="card", algorithm="rp")


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)

    def double(x):
        return 2 * x

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert compiled.kernel(double)(21) == 42


def test_a_wide_model_has_the_same_answer_on_working_sets():
    expected = support(*portfolio(5, 900))
    with only(CONIC):
        assert support(*portfolio(5, 900)) == expected


@pytest.mark.parametrize("unit", [1e-6, 1e7])
@pytest.mark.parametrize("kind", ["impact", "inverse", "growth", "quartic", "epigraph"])
def test_units_inside_powers_and_logarithms(kind, unit):
    features, response = regression(20, 12)

    def solve(unit):
        x, t = cp.Variable(12), cp.Variable()
        budget, residual = [x >= 0, cp.sum(x) == unit], features @ x - unit * response
        cost, constraints = {
            "impact": (features[0] @ x / unit + 3 * cp.sum(x**1.5) / unit**1.5, budget),
            "inverse": (unit * cp.sum(cp.inv_pos(np.abs(features) @ x)), budget),
            "growth": (20 * np.log(unit) - cp.sum(cp.log(np.abs(features) @ x)), budget),
            "quartic": (cp.sum(residual**4) / unit**4, []),
            "epigraph": (t / unit**2, [cp.sum_squares(residual) <= t]),
        }[kind]
        return cvxcard.solve(
            cp.Problem(cp.Minimize(cost), [*constraints, card(x) <= 2]), effort=0.3
        )

    result, expected = solve(unit), solve(1).value
    assert result.value == pytest.approx(expected, rel=1e-5)
    assert result.bound <= expected + 1e-5 * abs(expected)


def test_a_huge_cost_is_not_taken_for_infeasibility():
    x = cp.Variable(20)
    cost = cp.sum(cp.exp(50 - regression(5, 20)[0] @ x))
    with pytest.warns(UserWarning, match="units"):
        result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1, card(x) <= 2]))
    assert result.status == "not_found"


def test_a_distant_bound_is_not_taken_for_none():
    x, gains = cp.Variable(20), np.linspace(0, 1e-2, 20)
    problem = cp.Problem(cp.Maximize(gains @ x), [cp.sum(x) == 1, cp.abs(x) <= 1e12, card(x) <= 2])
    result = cvxcard.solve(problem, effort=0.01)
    assert result.status in ("optimal", "feasible") and result.bound >= 0.9999e10


def test_an_unrelated_large_variable_and_tiny_weights():
    features, response = regression()
    x, other = cp.Variable(14), cp.Variable()
    constraints = [other == 1e8, 1e-10 * card(x) <= 2e-10, cp.NonNeg(9 - x[0])]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(features @ x - response)), constraints)
    assert problem.solve(method="card") == pytest.approx(best_subset(features, response, 2))


@pytest.mark.parametrize("seed", range(8))
def test_a_constant_that_cancels_the_cost_gives_no_false_proof(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(9)
    features = rng.normal(size=(30, 9))
    response = features[:, :2].sum(axis=1) + 10.0 ** -(4 + seed % 3) * rng.normal(size=30)
    cost = (
        cp.quad_form(x, features.T @ features) - 2 * (response @ features) @ x + response @ response
    )
    result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [card(x) <= 4]))
    optimum = best_subset(features, response, 4)
    assert result.bound <= optimum + 1e-13
    assert result.status == "feasible" or result.value <= optimum * 1.0001 + 1e-13
