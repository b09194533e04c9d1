"""The contract: atoms, statuses, results, dual values and options."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from markets import best_long_only, best_subset, market, portfolio, regression, subset_problem

import cvxcard
from cvxcard import ModelError, card, zero_or_at_least


def test_counts_of_values():
    x = cp.Variable((2, 3), value=np.array([[1.0, 0, -2], [0, 0, 3e-9]]))
    assert card(x).value == 3
    assert card(x, axis=0).value.tolist() == [1, 0, 2]
    assert card(x, axis=-1).value.tolist() == [2, 1]
    assert card(x, axis=()).value.tolist() == [[1, 0, 1], [0, 0, 1]]
    assert (card(cp.pos(x)).value, card(cp.neg(x)).value, card(cp.abs(x)).value) == (2, 1, 3)
    assert card(x, groups=[["a", "b", "c"], ["b", "b", "c"]]).value == 2
    assert card(x, groups=np.arange(2)[:, None]).value == 2
    assert card(np.array([0, 1, 2])).value == 2
    assert card(cp.Variable(3)).value is None


def test_rounding_error_is_not_counted():
    x = cp.Variable(2, value=np.array([0.1 + 0.2, 1.0]))
    assert card(x - np.array([0.3, 0.5])).value == 1


def test_a_plain_solve_shows_the_right_call():
    with pytest.raises(cp.DCPError, match='method="card"'):
        portfolio()[0].solve()


@pytest.mark.parametrize(
    "expected", [("optimal", "optimal", "auto"), ("optimal_inaccurate", "feasible", "rp")]
)
def test_both_calls_leave_the_problem_solved(expected):
    problem, w = portfolio(4, n=40)
    value = problem.solve(method="card", algorithm=expected[2])
    result = problem.solver_stats.extra_stats
    assert value == problem.value == result.value == problem.objective.value
    assert (problem.status, result.status, result.algorithm) == expected
    assert result.bound <= result.value
    assert result.gap == pytest.approx(1 - result.bound / result.value)
    assert np.count_nonzero(w.value) == 4
    assert np.array_equal(result[w], w.value) and np.array_equal(result["w"], w.value)
    assert np.array_equal(result.support(w), np.flatnonzero(w.value))
    assert cvxcard.solve(problem, algorithm=expected[2]).value == value


def test_a_limit_that_does_not_bind_is_proven():
    problem, _ = portfolio(39, n=40)
    convex = cp.Problem(cp.Minimize(1e4 * problem.objective.expr), problem.constraints[:-1])
    expected = convex.solve(solver=cp.CLARABEL) / 1e4
    result = cvxcard.solve(problem)
    assert (result.status, problem.status) == ("optimal", "optimal")
    assert result.value == pytest.approx(expected, rel=1e-6)


def test_a_problem_without_card_simply_solves():
    x = cp.Variable(2, complex=True)
    problem = cp.Problem(cp.Minimize(cp.norm(x - np.array([1j, 2])) + 3))
    result = cvxcard.solve(problem, seed=1)
    assert (result.status, result.value) == ("optimal", pytest.approx(3, abs=1e-6))
    assert result[x] == pytest.approx([1j, 2], abs=1e-6)


def test_maximize_bounds_from_above():
    mean, cov = market(40)
    w = cp.Variable(40, nonneg=True)
    utility = mean @ w - 30 * cp.quad_form(w, cov) + 1
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, card(w) <= 4])
    result = cvxcard.solve(problem, algorithm="rp")
    assert result.bound > result.value == pytest.approx(utility.value)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_infeasible_clears_the_values(sense):
    x = cp.Variable(3, value=np.ones(3))
    problem = cp.Problem(sense(cp.sum(x)), [x >= 1, x <= 2, card(x) <= 2])
    result = cvxcard.solve(problem)
    assert (result.status, problem.status) == ("infeasible", "infeasible")
    assert problem.value == result.bound == (np.inf if sense is cp.Minimize else -np.inf)
    assert x.value is None and result[x] is None


def test_not_found_claims_nothing():
    rng, x = np.random.default_rng(0), cp.Variable(60)
    system = rng.normal(size=(25, 60)) @ x == rng.normal(size=25)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [system, card(x) <= 12])
    result = cvxcard.solve(problem, effort=0.05)
    assert (result.status, problem.status, x.value) == ("not_found", "infeasible_inaccurate", None)


def test_a_lone_norm_is_solved_as_its_square():
    features, response = regression()
    x = cp.Variable(14)
    problem = cp.Problem(cp.Minimize(2 * cp.norm(features @ x - response) + 1), [card(x) <= 3])
    expected = 2 * np.sqrt(best_subset(features, response, 3)) + 1
    assert problem.solve(method="card") == pytest.approx(expected)
    assert "swap search" in cvxcard.explain(problem)


def test_parameters_are_read_at_each_solve():
    features, response = regression()
    x, k, y = cp.Variable(14), cp.Parameter(), cp.Parameter(40)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(features @ x - y)), [card(x) <= k])
    for k.value, y.value in ((2, response), (3, response[::-1])):
        expected = best_subset(features, y.value, int(k.value))
        assert problem.solve(method="card") == pytest.approx(expected)


COSTS = {
    "form": lambda w, mean, cov: cp.Minimize(1e3 * cp.quad_form(w, cov)),
    "norm": lambda w, mean, cov: cp.Minimize(30 * cp.norm(np.linalg.cholesky(cov).T @ w)),
    "utility": lambda w, mean, cov: cp.Maximize(100 * mean @ w - 1e3 * cp.quad_form(w, cov)),
    "conic": lambda w, mean, cov: cp.Maximize(100 * mean @ w - cp.norm(w, 3)),
}


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("extra", ["abs", "squares", "norm", "cone"])
def test_duals_are_those_on_the_support(cost, extra):
    mean, cov = market(8)
    w, scale = cp.Variable(8), np.linspace(1, 1.3, 8)
    special = {
        "abs": cp.abs(2 * w) <= 0.7 * scale,
        "squares": cp.sum_squares(cp.multiply(scale, w)) <= 0.46,
        "norm": cp.norm(cp.multiply(scale, w), 4) <= 0.52,
        "cone": cp.SOC(cp.Constant(0.68), cp.multiply(scale, w)),
    }[extra]
    convex = [cp.sum(w) == 1, 100 * mean @ w >= 100 * np.sort(mean)[-3], w >= 0, special]
    objective = COSTS[cost](w, mean, cov)
    result = cvxcard.solve(cp.Problem(objective, [*convex, card(w) <= 3]))
    ours, on = [c.dual_value for c in convex], result.support(w)
    off = np.setdiff1d(np.arange(8), on)
    cp.Problem(objective, [*convex, w[off] == 0]).solve(solver=cp.CLARABEL)
    for constraint, dual in zip(convex, ours, strict=True):
        theirs = constraint.dual_value
        if isinstance(theirs, list):
            dual, theirs = np.concatenate(dual, axis=None), np.concatenate(theirs, axis=None)
        elif np.size(theirs) > 1:
            dual, theirs = dual[on], theirs[on]
        assert dual == pytest.approx(theirs, rel=3e-3, abs=1e-3)


def test_duals_have_their_constraints_shape():
    x, target = cp.Variable((2, 3)), np.array([[3.0, 0.1, 0], [0.2, 5, 0]])
    cap, limit = x <= 1, card(x) <= 2
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cap, limit]).solve(method="card")
    assert cap.dual_value == pytest.approx(np.array([[4, 0, 0], [0, 8, 0]]))
    assert limit.dual_value is None


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"nonneg": True}, [[0, 4], [3, 0]]),
        ({"nonpos": True}, [[-5, 0], [0, 0]]),
        ({"bounds": [-1, 2]}, [[-1, 2], [0, 0]]),
        ({"symmetric": True}, [[-5, 0], [0, 1]]),
        ({"diag": True}, [[-5, 0], [0, 1]]),
        ({"sparsity": ([0, 1, 1], [1, 0, 1])}, [[0, 4], [3, 0]]),
        ({"PSD": True}, [[0, 0], [0, 1]]),
        ({"integer": True}, [[-5, 4], [0, 0]]),
    ],
)
def test_variable_attributes(attributes, expected):
    x = cp.Variable((2, 2), **attributes)
    cost = (
        cp.norm1(x - np.array([[-5, 4], [3, 1]]))
        if "integer" in attributes
        else cp.sum_squares(x - np.array([[-5, 4], [3, 1]]))
    )
    result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [card(x) <= 2]))
    assert result[x] == pytest.approx(np.array(expected), abs=1e-5)


def test_other_affine_counts_are_zero_to_rounding():
    signal = np.repeat([1.0, 4.0, 2.0], 30) + np.random.default_rng(0).normal(0, 0.1, 90)
    x = cp.Variable(90)
    for cost in (cp.sum_squares(x - signal), cp.norm1(x - signal), cp.sum(cp.huber(x - signal))):
        result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [card(cp.diff(x)) <= 2]))
        assert result.support(cp.diff(x)).tolist() == [29, 59]
        assert np.sort(np.abs(np.diff(x.value)))[-3] < 1e-13


def test_the_fewest_nonzeros_that_solve_a_system():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    matrix, truth = rng.normal(size=(15, 30)), np.eye(30)[[2, 11, 12, 20]].T @ [1, -2, 3, 1]
    problem = cp.Problem(cp.Minimize(card(x)), [matrix @ x == matrix @ truth])
    assert problem.solve(method="card", effort=0.1) == 4
    assert x.value == pytest.approx(truth)


def test_a_repeated_expression_shares_its_minimum_size():
    x = cp.Variable(4)
    rules = [card(cp.diff(x)) == 3, zero_or_at_least(2 * cp.diff(x), 2)]
    assert cp.Problem(cp.Minimize(cp.sum_squares(x)), rules).solve(method="card") == pytest.approx(
        1
    )


def test_results_pickle_and_print():
    problem, w = portfolio()
    result = cvxcard.solve(problem)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.value, copy.history[0].cost) == (result.value, result.history[0].cost)
    assert np.array_equal(copy[w], w.value)
    assert repr(copy).startswith("Result(status='")
    with pytest.raises(KeyError, match="'w'"):
        copy[cp.Variable(20)]


def test_a_result_from_another_process_is_not_confused_by_ids():
    script = (
        "import sys, pickle, cvxpy as cp, cvxcard\n"
        "x, y = cp.Variable(2, var_id=77), cp.Variable(name='y')\n"
        "cost = cp.sum_squares(x - 1) + cp.square(y - 2)\n"
        "result = cvxcard.solve(cp.Problem(cp.Minimize(cost)), solver=cp.CLARABEL)\n"
        "sys.stdout.buffer.write(pickle.dumps(result))"
    )
    result = pickle.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert result[cp.Variable(name="y")] == pytest.approx(2, abs=1e-4)
    with pytest.raises(KeyError, match="another process"):
        result[cp.Variable(2, var_id=77)]


def test_one_seed_gives_one_answer_and_effort_does_no_harm():
    features, response = regression(30, 300)
    problem, x = subset_problem(features, response, 9)
    first, again = (cvxcard.solve(problem, seed=3, effort=0.3) for _ in range(2))
    assert np.array_equal(first[x], again[x])
    assert cvxcard.solve(problem, seed=3, effort=3).value <= first.value


def test_warm_start_begins_at_the_values():
    features, response = regression(30, 300)
    problem, x = subset_problem(features, response, 9)
    best = cvxcard.solve(problem, effort=3)
    cold = cvxcard.solve(problem, effort=1e-6)
    x.value = best[x]
    warm = cvxcard.solve(problem, effort=1e-6, warm_start=True)
    assert warm.history[0].cost == pytest.approx(best.value) and cold.value > best.value


def test_verbose_logs_and_silence(capfd):
    problem, _ = portfolio()
    problem.solve(method="card")
    assert capfd.readouterr() == ("", "")
    problem.solve(method="card", verbose=True)
    log = capfd.readouterr().out
    assert "at most 3" in log and "Status: " in log and f"{problem.value:.6e}" in log


def test_a_callback_sees_each_step_and_may_stop():
    features, response = regression(30, 300)
    problem, _ = subset_problem(features, response, 9)
    steps = []
    assert tuple(steps) == () and cvxcard.solve(problem, callback=steps.append).history == tuple(
        steps
    )
    stopped = cvxcard.solve(problem, callback=lambda step: True)
    assert (len(stopped.history), stopped.value) == (1, pytest.approx(steps[0].cost))


def test_solver_options_reach_the_solver():
    x = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.norm(x - np.arange(30), 3)), [card(x) <= 8])
    stunted, full = (cvxcard.solve(problem, max_iter=most) for most in (1, 100))
    assert stunted.value > 1.1 * full.value and stunted.status != "optimal"
    assert full.support(x).tolist() == list(range(22, 30))
    with pytest.raises(ModelError, match="OSQP cannot handle"):
        problem.solve(method="card", solver=cp.OSQP)


def test_hard_thresholding_is_proven_at_any_size():
    target = np.random.default_rng(0).normal(size=(200, 30))
    x = cp.Variable(target.shape)
    cost = cp.sum_squares(x - target) + 2.5 * card(x)
    result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [card(x, axis=1) <= 3]))
    squares = np.sort(target**2, axis=1)
    expected = squares[:, :-3].sum() + np.minimum(squares[:, -3:], 2.5).sum()
    assert (result.status, result.value) == ("optimal", pytest.approx(expected))


def test_the_fewest_nonzeros_under_a_cone():
    _, cov = market(24)
    w = cp.Variable(24, nonneg=True)
    cap = (best_long_only(cov, 3) + 99 * best_long_only(cov, 4)) / 100
    problem = cp.Problem(cp.Minimize(card(w)), [cp.sum(w) == 1, cp.quad_form(w, cov) <= cap])
    assert problem.solve(method="card") == 4


def test_a_support_remembers_counted_parameters():
    x, held = cp.Variable(4), cp.Parameter(4, value=np.ones(4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 5, 0, 4])), [card(x - held) <= 2])
    result = cvxcard.solve(problem)
    held.value = x.value
    assert result.support(x - held).tolist() == [1, 3]


def test_a_count_of_constants():
    problem = cp.Problem(cp.Minimize(0), [card(np.ones(3)) <= 2])
    assert cvxcard.solve(problem).status == "infeasible"


def test_exact_says_when_rounding_prevents_a_proof():
    features, response = regression()
    x, level = cp.Variable(14), cp.Variable()
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(features @ x + level - response - 1e8)), [card(x) <= 2]
    )
    with pytest.warns(UserWarning, match="Centre the data"):
        assert cvxcard.solve(problem, algorithm="exact").status == "feasible"


def test_the_most_holdings_that_minimum_sizes_allow():
    sizes, w = np.random.default_rng(1).uniform(0.03, 0.2, 40), cp.Variable(40, nonneg=True)
    problem = cp.Problem(cp.Maximize(card(w)), [cp.sum(w) == 1, zero_or_at_least(w, sizes)])
    assert problem.solve(method="card") == np.sum(np.cumsum(np.sort(sizes)) <= 1)
