"""A user's own method, the iterates in the history, and the mark on a repaired answer."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card, datasets, sets, within
from cvxcard.algorithms import PALM, PD, PSPG, Exp, Lp

MATRIX, RESPONSE, _ = datasets.subset_regression(10, 3, seed=2)


def iht(task):
    x = task.start
    for _ in range(30):
        x = task.project(x - task.gradient(x) / task.lipschitz, 1 / task.lipschitz)
        yield x


def regression(k=3):
    x = cp.Variable(10, name="x")
    return x, cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ x - RESPONSE)), [card(x) <= k])


def portfolio(target=0.0017, k=3):
    (mean, cov), w = datasets.six_assets(), cp.Variable(6, nonneg=True, name="w")
    rules = [cp.sum(w) == 1, mean @ w >= target, card(w) <= k]
    return w, cp.Problem(cp.Minimize(cp.quad_form(w, cov) / 2), rules)


def test_hard_thresholding_takes_the_steps_of_plain_numpy_and_ends_with_a_solve():
    x, problem = regression()
    result = cvxcard.solve(problem, algorithm=iht, keep_iterates=True)
    point = np.linalg.lstsq(MATRIX, RESPONSE, rcond=None)[0]
    for step in result.history:
        point = point - MATRIX.T @ (MATRIX @ point - RESPONSE) / np.linalg.norm(MATRIX, 2) ** 2
        point[np.argsort(np.abs(point))[:-3]] = 0
        assert step[x] == pytest.approx(point, abs=1e-2)
        assert step.cost == pytest.approx(np.sum((MATRIX @ step["x"] - RESPONSE) ** 2))
    fit = np.linalg.lstsq(MATRIX[:, point != 0], RESPONSE, rcond=None)
    assert (result.algorithm, len(result.history)) == ("iht", 30)
    assert result.value == pytest.approx(fit[1][0], rel=1e-10)


def test_it_runs_through_compare_sweep_and_the_plots(pyplot):
    k = cp.Parameter(name="k", value=3)
    _, problem = regression(k)
    table = cvxcard.compare(problem, [iht, "exact"])
    assert table["iht"].value >= table["exact"].value - 1e-9
    assert len(cvxcard.plot.convergence(table["iht"]).lines[0].get_ydata()) == 30
    values = [result.value for result in cvxcard.sweep(problem, {k: [1, 2, 3]}, algorithm=iht)]
    assert values == sorted(values, reverse=True)
    assert values[2] == pytest.approx(table["iht"].value)


def test_a_method_that_only_solves_supports():
    def every_pair(task):
        for pair in itertools.combinations(range(6), 2):
            task.solve(np.isin(range(6), pair))

    _, problem = portfolio(0.0016, 2)
    value = cvxcard.solve(problem, algorithm=every_pair).value
    assert np.sqrt(2 * value) == pytest.approx(0.1631, abs=5e-5)


def test_the_projections_and_prices():
    x, goal = cp.Variable(4), np.array([3.0, -2, 0.5, 0.1])

    def look(task):
        assert task.project_convex(goal) == pytest.approx(goal - 0.15)
        assert task.project(goal, step=1.0) == pytest.approx([3, -2, 0, 0])
        assert task.cost(goal + 1) - task.cost(goal) == pytest.approx(4)
        return task.project(goal, step=1.0)

    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal) + card(x)), [cp.sum(x) == 1])
    assert cvxcard.solve(problem, algorithm=look).value == pytest.approx(2.26)
    ones = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [within(x, sets.Choose(2))])
    assert cvxcard.solve(ones, algorithm=iht)[x] == pytest.approx([1, 0, 1, 0])


def test_an_endless_method_is_stopped_and_finished():
    def endless(task):
        while True:
            yield task.project(task.start)

    result = cvxcard.solve(regression()[1], algorithm=endless, callback=lambda s: s.iteration == 4)
    assert (result.status, len(result.history)) == ("feasible", 5)


def test_constraints_without_a_point():
    x = cp.Variable(3)
    rules = [x[0] + x[1] >= 2, x[0] + 2 * x[1] <= 0, x[0] - x[1] <= 0, card(x) <= 2]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rules)
    result = cvxcard.solve(problem, algorithm=lambda task: task.project_convex(task.start))
    assert result.status == "infeasible"


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: None, "takes one argument"),
        (lambda task: None, "gave no point"),
        (lambda task: "done", "gave a str"),
        (lambda task: task.start[1:], r"10 real numbers.*shape \(9,\)"),
        (lambda task: task.gradient(task.start * np.nan), "diverged"),
        (lambda task: task.project(task.start, -1), "step of 0 or more"),
    ],
)
def test_a_faulty_method_is_explained(method, message):
    x, problem = regression()
    with pytest.raises(ModelError, match=message):
        cvxcard.solve(problem, algorithm=method)
    assert x.value is None


def test_the_history_keeps_iterates_only_on_request():
    w, problem = portfolio()
    step = cvxcard.solve(problem, algorithm="pspg").history[0]
    assert step.y is None
    with pytest.raises(KeyError, match="keep_iterates"):
        step[w]
    kept = pickle.loads(pickle.dumps(cvxcard.solve(problem, algorithm="pspg", keep_iterates=True)))
    for step in kept.history:
        assert step.y.sum() >= 3 - 1e-9
        assert step["w"] @ step.y == pytest.approx(step.infeasibility, abs=1e-12)
    for step in cvxcard.solve(problem, algorithm=PALM(starts=1), keep_iterates=True).history:
        assert np.abs(step[w] - step.y).max() == pytest.approx(step.infeasibility)
    for step in cvxcard.solve(problem, algorithm="rp", keep_iterates=True).history:
        assert step[w] @ (1 - step.y) == pytest.approx(step.infeasibility)


def test_a_repaired_answer_says_so():
    def poor(task):
        return np.eye(6)[2]  # this asset alone misses the target

    table = cvxcard.compare(portfolio(k=1)[1], [poor, "auto"])
    assert (table["poor"].repaired, table["auto"].repaired) == (True, False)
    assert "repaired=True" in repr(table["poor"])
    assert ["repaired" in line for line in repr(table).splitlines()] == [False, True, False]


def test_tables_for_a_notebook_keep_names_as_text():
    x = cp.Variable(10, name="<b>x</b>")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ x - RESPONSE)), [card(x) <= 3])
    table = cvxcard.compare(problem, {"<i>mine</i>": iht})
    result = table["<i>mine</i>"]
    assert "&lt;i&gt;mine" in table._repr_html_() and "<i>" not in table._repr_html_()
    assert "&lt;b&gt;x" in result._repr_html_() and "<b>" not in result._repr_html_()
    lines = repr(result.history).splitlines()
    assert lines[0].split()[:2] == ["iteration", "cost"] and lines[-1].split()[0] == "29"
    assert result.history._repr_html_().count("<tr>") == len(lines) < 30


@pytest.mark.parametrize(
    ("method", "slope"),
    [
        (Lp(penalty=0.5, smoothing=1e-9, tolerance=1e-9), lambda x: 0.5 / np.sqrt(x)),
        (Exp(penalty=0.5, p=1.0, tolerance=1e-9), lambda x: np.exp(-x)),
    ],
)
def test_a_baseline_at_a_chosen_weight_reaches_the_papers_stationary_point(method, slope):
    x, goal = cp.Variable(3, nonneg=True), np.array([3.0, 2, 0.1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [card(x) <= 3])
    result = cvxcard.solve(problem, algorithm=method, keep_iterates=True)
    last = result.history[-1]
    assert 2 * (goal - last[x])[:2] == pytest.approx(0.5 * slope(last[x][:2]), rel=1e-3)
    assert (last.penalty, x.value) == (pytest.approx(0.5), pytest.approx([3, 2, 0]))


def test_pd_leaves_a_collinear_pair():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 8))
    matrix[:, 1] = matrix[:, 0] + 1e-3 * rng.normal(size=30)
    response, x = matrix[:, 4:6] @ [2, -2] + 0.3 * rng.normal(size=30), cp.Variable(8)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= 2])
    assert cvxcard.solve(problem, algorithm=PD(starts=1)).support(x).tolist() == [0, 1]
    for method in (PD(), PD(starts=4, random_starts=True)):
        assert cvxcard.solve(problem, algorithm=method).support(x).tolist() == [4, 5]


def test_pspg_does_not_stall_on_inexact_projections():
    assert len(cvxcard.solve(portfolio(0.0003, 6)[1], algorithm=PSPG.paper()).history) <= 3
