"""The stages together: the further starts, the moving limit, and what the log says."""

import itertools
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from steps import CONIC, model_of, solve_by, without_proofs

import cvxcard
from cvxcard import card, zero_or_at_least
from cvxcard.running.options import Options
from cvxcard.running.run import Run
from cvxcard.search.starts.relaxed import follow_rp


def tightly_banded(seed, n=200, k=24):
    """Nearly every support breaks a band, or the budget on turnover."""
    rng, w = np.random.default_rng(seed), cp.Variable(n, nonneg=True)
    styles, own = rng.normal(size=(16, n)), rng.uniform(0.2, 0.4, n)
    rows = [cp.sum(w) == 1, cp.abs(styles @ (w - 1 / n)) <= 0.002, w <= 0.08]
    rows += [cp.norm(cp.multiply(own, w)) <= 0.2, cp.norm1(w - (np.arange(n) < 30) / 30) <= 1]
    return cp.Problem(cp.Maximize(rng.normal(size=n) @ w), [*rows, card(w) <= k])


@pytest.mark.parametrize("seed", range(2))
def test_the_default_is_no_worse_than_rp_under_tight_bands(seed):
    by_rp = cvxcard.solve(tightly_banded(seed), algorithm="rp").value
    with without_proofs():
        assert cvxcard.solve(tightly_banded(seed)).value >= by_rp - 1e-6 > 0


@pytest.mark.parametrize("start", ["pruning", "RP"])
def test_a_start_alone_finds_a_convex_optimum_that_obeys_the_rules(start):
    x, target = cp.Variable(40), np.r_[3.0, -2.0, np.full(38, 0.1)]
    result = solve_by(
        start, cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.norm1(x)), [card(x) <= 5])
    )
    assert result.value == pytest.approx(2.75 + 1.75 + 0.38) and result.status == "optimal"


def test_a_limit_that_cannot_bind_is_proven():
    rng, x = np.random.default_rng(0), cp.Variable(150)
    objective = cp.Minimize(cp.norm(rng.normal(size=(200, 150)) @ x - 1) + cp.norm(x - 0.1))
    result = cvxcard.solve(cp.Problem(objective, [card(x) <= 150]))
    assert result.status == "optimal"
    assert result.value == pytest.approx(cp.Problem(objective).solve(solver=cp.CLARABEL), rel=1e-6)


def test_pruning_keeps_an_entry_that_a_constraint_needs():
    x, target = cp.Variable(6), np.array([5, 4, 3, 2, 1, 0.0])
    rows = [x[4] + x[5] >= 0.5, x[5] <= 0, card(x) <= 2]
    result = solve_by("pruning", cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows))
    assert result.support(x).tolist() == [0, 4]


def test_a_minimum_sale_above_the_holding_is_never_tried():
    held, part = np.array([0.05, 0.06, 0.5, 0.6]), cp.Variable((4, 2), bounds=[0, 0.5])
    sold = cp.multiply(held, cp.sum(part, axis=1))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(sold - 0.08)), [zero_or_at_least(sold, 0.08)])
    assert solve_by("RP", problem).value == pytest.approx(2 * 0.08**2)


def test_a_floor_on_entropy_beside_hundreds_of_zeros():
    """The solver's errors in so many cones add up to more than the check allows."""
    w, gain = cp.Variable(400, nonneg=True), np.random.default_rng(0).uniform(size=400)
    rows = [cp.sum(w) == 1, cp.sum(cp.entr(w)) >= np.log(19.5), card(w) <= 20]
    with without_proofs():
        result = cvxcard.solve(cp.Problem(cp.Maximize(gain @ w), rows))
    assert result.support(w).tolist() == sorted(np.argsort(-gain)[:20])


@pytest.mark.parametrize("loss", ["norm", "huber"])
def test_the_fewest_entries_under_a_cap(loss):
    rng, x = np.random.default_rng(1), cp.Variable(10)
    data = rng.normal(size=(30, 10)) + rng.normal(size=(30, 1))
    target = data @ rng.normal(size=10)

    def least(count):
        subsets = itertools.combinations(range(10), count)
        return min(np.linalg.lstsq(data[:, list(s)], target)[1][0] for s in subsets)

    cap, residuals = (least(4) + least(5)) / 2, data @ x - target
    row = (
        cp.norm(residuals) <= cap**0.5 if loss == "norm" else cp.sum(cp.huber(residuals, 99)) <= cap
    )
    with without_proofs():
        assert cvxcard.solve(cp.Problem(cp.Minimize(card(x)), [row])).value == 5


def test_the_knots_of_a_long_trend():
    knots, clock = [900, 2500, 3100], np.arange(4000)
    signal = (
        sum(
            slope * (clock - knot).clip(min=0)
            for knot, slope in zip(knots, [1, -2, 1.5], strict=True)
        )
        / 500
    )
    x = cp.Variable(4000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [card(cp.diff(x, 2)) <= 3])
    assert (solve_by(CONIC, problem).support(cp.diff(x, 2)) + 1).tolist() == knots


def test_the_log_and_explain_name_the_stages(capsys):
    problem = tightly_banded(0)
    assert "RP, pruning" in " ".join(cvxcard.explain(problem).split())
    cvxcard.solve(problem, verbose=True, effort=0.2)
    log = capsys.readouterr().out
    assert "Search: a swap search" in log and "Search: RP from the relaxation" in log
    assert "Best point found by: " in log and "found by: ." not in log


def test_rp_is_given_up_once_it_costs_more_than_the_best_point():
    matrix, response, _ = cvxcard.datasets.subset_regression(12, 8, rows=30, seed=0)
    x = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= 3])
    alone, behind = (Run(model_of(problem), Options(), time.perf_counter()) for _ in range(2))
    follow_rp(alone)
    assert np.count_nonzero(alone.best.support) == 3
    behind.points = [rival := replace(alone.best, cost=0.9 * alone.cost)]
    follow_rp(behind)
    assert behind.points == [rival]
