"""Tiny models are finished before any search, and slow steps can be abandoned."""

import itertools
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import card
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.utilities.threads import finish_by


@pytest.fixture
def solves(monkeypatch):
    """One item for each convex solve."""
    calls, solve = [], ConvexSolver.solve
    monkeypatch.setattr(ConvexSolver, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    return calls


def best_of_supports(cost, rows, x, most):
    return min(
        cp.Problem(cp.Minimize(cost), [*rows, x[list(off)] == 0]).solve(solver=cp.CLARABEL)
        for off in itertools.combinations(range(x.size), x.size - most)
    )


def test_ten_supports_take_about_ten_solves(solves):
    returns, w = np.random.default_rng(1).normal(size=(60, 5)), cp.Variable(5, nonneg=True)
    cost, rows = cp.max(cp.cumsum(returns @ w)), [cp.sum(w) == 1]
    result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [*rows, card(w) <= 2]))
    assert result.status == "optimal" and len(solves) <= 20
    assert result.value == pytest.approx(best_of_supports(cost, rows, w, 2), rel=1e-4)


def test_a_tiny_infeasible_model_takes_a_few_solves(solves):
    x = cp.Variable(6, bounds=[0, 0.2])
    rows = [cp.sum(x) == 1, card(x, groups=np.arange(6) // 2) <= 2]
    assert cvxcard.solve(cp.Problem(cp.Minimize(x[0]), rows)).status == "infeasible"
    assert len(solves) <= 8


@pytest.mark.parametrize("seed", range(16))
def test_unbounded_exactly_where_some_support_is(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    misfit = rng.integers(-2, 3, (1, 5)) @ x - 1
    cost = (0, cp.sum_squares(misfit), cp.norm(cp.hstack([misfit, 1])), cp.norm1(misfit))[seed % 4]
    cost, rows = cost + rng.normal(size=5) @ x, [rng.normal(size=(4, 5)) @ x <= 1]
    optimum = best_of_supports(cost, rows, x, 2)
    result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [*rows, card(x) <= 2]))
    assert result.status == ("unbounded" if optimum == -np.inf else "optimal")
    assert result.value == pytest.approx(optimum, rel=1e-4)


def test_a_step_is_abandoned_at_its_deadline():
    cancelled = threading.Event()
    assert finish_by(time.perf_counter(), lambda: cancelled.wait(60), cancelled.set) is None
    assert cancelled.is_set()
    assert finish_by(np.inf, lambda: 7) == 7
