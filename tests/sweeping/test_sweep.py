import pickle

import cvxpy as cp
import joblib
import numpy as np
import pytest
from markets import best_subset, market, regression

import cvxcard
from cvxcard import ModelError, card, zero_or_at_least


def frontier():
    mean, cov = market(40)
    w, target, k = cp.Variable(40, nonneg=True), cp.Parameter(name="target"), cp.Parameter(name="k")
    rules = [cp.sum(w) == 1, mean @ w >= target, card(w) <= k]
    targets = [*np.linspace(mean.mean(), mean.max(), 9)[:-1], 2 * mean.max()]
    return cp.Problem(cp.Minimize(cp.quad_form(w, cov)), rules), w, {target: targets, k: [5, 2, 3]}


def test_each_point_is_as_good_as_its_own_solve():
    problem, w, grid = frontier()
    results = cvxcard.sweep(problem, grid)
    assert (len(results), results.shape) == (27, (9, 3))
    assert w.value is None and problem.status is None and all(p.value is None for p in grid)
    for setting, result in zip(results.settings, results, strict=True):
        for parameter in grid:
            parameter.value = setting[parameter.name()]
        assert result.value == pytest.approx(problem.solve(method="card"), rel=1e-9)
        assert result.bound <= result.value
    assert [result.status for result in results[-3:]] == ["infeasible"] * 3


def test_the_table_and_pickling():
    problem, _, grid = frontier()
    results = pickle.loads(pickle.dumps(cvxcard.sweep(problem, grid)))
    frame = results.to_frame()
    assert list(frame.columns) == ["target", "k", "status", "value", "bound", "gap", "seconds"]
    assert frame.k[:4].tolist() == [5, 2, 3, 5] and frame.value[4] == results[4].value
    assert "3 infeasible" in repr(results)


@pytest.mark.parametrize("algorithm", ["auto", "palm", "l1"])
def test_the_value_never_worsens_as_k_grows(algorithm):
    features, response = regression(25, 80)
    x, k = cp.Variable(80), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(features @ x - response)), [card(x) <= k])
    ks = np.random.default_rng(0).permutation(np.arange(1, 13))
    results = cvxcard.sweep(problem, {k: ks}, algorithm=algorithm, effort=0.01)
    assert np.all(np.diff(np.array([r.value for r in results])[np.argsort(ks)]) <= 1e-9)


def test_data_that_moves_together():
    periods = [regression(seed=seed) for seed in range(4)]
    x, features, response = cp.Variable(14), cp.Parameter((40, 14)), cp.Parameter(40)
    problem = cp.Problem(cp.Minimize(cp.norm(features @ x - response)), [card(x) <= 2])
    results = cvxcard.sweep(problem, {(features, response): periods})
    expected = [np.sqrt(best_subset(*period, 2)) for period in periods]
    assert [result.value for result in results] == pytest.approx(expected)


def test_parameters_in_every_part_of_the_rules():
    x, target = cp.Variable(5), np.array([0.2, 1, 2, -3, 0.7])
    price, size, cap, held = (cp.Parameter(nonneg=True) for _ in range(4))
    cost = cp.sum_squares(x - target) + price * card(x - held)
    problem = cp.Problem(cp.Minimize(cost), [zero_or_at_least(x - held, size), x <= cap])
    grid = {price: [0.1, 1], size: [0.5, 1.5], cap: [1.6, 9], held: [0, 1]}
    results = cvxcard.sweep(problem, grid)
    for setting, result in zip(results.settings, results, strict=True):
        c, s, u, h = setting.values()
        up = np.clip(target, h + s, u) if h + s <= u else np.inf
        moved = np.minimum((up - target) ** 2, (np.minimum(target, h - s) - target) ** 2) + c
        assert result.value == pytest.approx(np.minimum(moved, (h - target) ** 2).sum())


def values(results):
    return [result.value for result in results]


def test_answers_do_not_depend_on_the_jobs():
    problem, w, grid = frontier()
    alone, shared = (cvxcard.sweep(problem, grid, n_jobs=jobs) for jobs in (1, 2))
    assert values(shared) == values(alone)
    assert np.array_equal(shared[4][w], alone[4][w])


def test_on_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    problem, _, grid = frontier()
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = cvxcard.sweep(problem, grid, n_jobs=2)
    assert values(remote) == values(cvxcard.sweep(problem, grid))


def test_the_progress_bar(capsys):
    problem, _, grid = frontier()
    cvxcard.sweep(problem, grid, progress=False)
    assert capsys.readouterr().err == ""
    cvxcard.sweep(problem, grid, progress=True)
    assert "27/27" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Ctrl-C")
def test_ctrl_c_keeps_the_points_so_far():
    problem, _, grid = frontier()
    seen = []

    def interrupt(step):
        seen.append(step)
        if sum(step.iteration == 0 for step in seen) == 3:
            raise KeyboardInterrupt

    statuses = [result.status for result in cvxcard.sweep(problem, grid, callback=interrupt)]
    assert statuses.count("not_found") == 24


def test_mistakes():
    problem, _, grid = frontier()
    target, k = grid
    for bad, message in [
        ({cp.Parameter(): [1]}, "not a Parameter of this problem"),
        ({"k": [1]}, "not a Parameter"),
        ({k: 3}, "nonempty list"),
        ({(k, target): [1, 2]}, "tuples"),
        ({k: [[1, 2]], target: [0]}, "does not fit k"),
        ({k: [2]}, "target .* no value"),
        ({}, "dict"),
    ]:
        with pytest.raises(ModelError, match=message):
            cvxcard.sweep(problem, bad)
    assert k.value is None


def test_a_sweep_displays_as_a_table_in_which_names_stay_text():
    x, k, centre = cp.Variable(3), cp.Parameter(name="<b>k"), cp.Parameter(3, name="centre")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), [card(x) <= k])
    results = cvxcard.sweep(
        problem, {k: [1, 2], centre: [n * np.arange(1, 4) for n in range(1, 15)]}
    )
    head, first, *others = (line.split() for line in str(results).splitlines())
    assert head == ["<b>k", "centre", "status", "value", "bound", "gap", "seconds"]
    assert first[:5] == ["1", "3", "array", "optimal", "5"]
    assert len(others) < len(results) - 1 and ["..."] * 7 in others
    html = results._repr_html_()
    assert "&lt;b&gt;k" in html and "<b>" not in html and html.count("<tr>") == len(others) + 2
