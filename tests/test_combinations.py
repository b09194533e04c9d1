"""Models that cross several features, or sit at the edge of what a search assumes."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from steps import NEWTON, solve_by

import cvxcard
from cvxcard import card

STRAIGHT_FAR_OUT = {
    "huber": lambda r: cp.sum(cp.huber(r)),
    "logistic": lambda r: cp.sum(cp.logistic(r) + cp.logistic(-r)),
    "log_sum_exp": lambda r: cp.log_sum_exp(cp.hstack([r, -r])),
}


def solve_quietly(objective, constraints, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return cvxcard.solve(cp.Problem(objective, constraints), **options)


@pytest.mark.parametrize("loss", STRAIGHT_FAR_OUT)
@pytest.mark.parametrize(("scale", "level"), [(1, 0), (30, 0), (1, 1e4)])
def test_a_fit_that_starts_where_the_loss_is_straight_finds_the_planted_support(loss, scale, level):
    rng = np.random.default_rng(1)
    data = rng.normal(size=(60, 40)) + 0.5 * rng.normal(size=(60, 1))
    target = scale * (data[:, :3].sum(axis=1) + 0.5 * rng.standard_t(3, 60)) + level

    def fit(x):
        return cp.Minimize(STRAIGHT_FAR_OUT[loss](data[:, : x.size] @ x + cp.Variable() - target))

    planted, x = cp.Problem(fit(cp.Variable(3))).solve(solver="CLARABEL"), cp.Variable(40)
    assert solve_quietly(fit(x), [card(x) <= 3]).value <= planted * (1 + 1e-5)


def test_a_logarithm_that_falls_for_ever_raises_no_numpy_warning():
    data, x = np.random.default_rng(0).uniform(size=(30, 20)), cp.Variable(20)
    result = solve_quietly(cp.Maximize(cp.sum(cp.log(1 + data @ x))), [card(x) <= 4], effort=0.2)
    assert result.status in ("feasible", "unbounded") and result.bound == np.inf


def test_a_singular_matrix_is_no_point_of_a_determinant():
    matrix = cp.Variable((3, 3), symmetric=True)
    likelihood = cp.Maximize(cp.log_det(matrix) - cp.trace(matrix))
    problem = cp.Problem(likelihood, [card(matrix) <= 2])
    assert cvxcard.solve(problem, effort=0.2).status in ("infeasible", "not_found")


def test_a_finite_set_is_met_although_the_relaxation_runs_far_beyond_it():
    vectors, w = np.random.default_rng(0).normal(size=(4, 40)), cp.Variable(40, nonneg=True)
    design = cp.Maximize(cp.log_det(vectors @ cp.diag(w) @ vectors.T))
    result = solve_quietly(design, [card(w) <= 6, cp.FiniteSet(w, [0, 1])])
    assert sorted(w.value) == [0] * 34 + [1] * 6
    assert result.value == pytest.approx(np.linalg.slogdet(vectors * w.value @ vectors.T)[1])


def test_prices_on_a_kinked_loss_with_more_columns_than_rows_leave_few_entries():
    rng, x = np.random.default_rng(0), cp.Variable(120)
    data = rng.normal(size=(80, 120))
    target = data[:, :4].sum(axis=1) + 0.1 * rng.normal(size=80)
    planted = cp.Problem(cp.Minimize(cp.norm1(data[:, :4] @ x[:4] - target))).solve() + 4 * 0.5
    objective = cp.Minimize(cp.norm1(data @ x - target) + 0.5 * card(x))
    assert solve_quietly(objective, [], effort=0.1).value <= planted + 1e-6


def test_gross_outliers_are_trimmed_from_a_fit_of_least_deviations():
    rng, x, shift = np.random.default_rng(0), cp.Variable(60), cp.Variable(300)
    data = rng.normal(size=(300, 3))
    target = data.sum(axis=1) + 0.1 * rng.normal(size=300) + 1e4 * (np.arange(300) < 60)
    residuals = data @ x[:3] - target
    clean = cp.Problem(cp.Minimize(cp.norm1(residuals[60:]))).solve()
    result = solve_quietly(cp.Minimize(cp.norm1(residuals + shift)), [card(shift) <= 60])
    assert result.value == pytest.approx(clean, rel=1e-4)


def test_the_newton_fitter_finds_a_domain_that_is_far_from_zero():
    rng, x = np.random.default_rng(0), cp.Variable(30, nonneg=True)
    exposure = np.abs(rng.normal(size=(80, 30))) ** 3
    counts = 1 + rng.poisson(50 * exposure[:, :3].sum(axis=1))
    objective = cp.Minimize(cp.sum(exposure @ x) - counts @ cp.log(exposure @ x - 3))
    planted = cp.Problem(objective, [x[3:] == 0]).solve()
    result = solve_by(NEWTON, cp.Problem(objective, [card(x) <= 3]))
    assert result.value == pytest.approx(planted, rel=1e-4)
