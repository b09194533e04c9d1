"""Frontiers against enumeration, closed forms and OR-Library; samples against their rules."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from reference import SHARED, needs_shared

from cvxcard import ModelError, datasets, portfolio

MEAN, COV = datasets.six_assets()
NAMES = list("ABCDEF")


def enumerated_risks(k, targets, lower=0.0, upper=1.0, min_size=0.0):
    """The least risk at each target, from a CVXPY solve on every support."""
    w, held, target = cp.Variable(6), cp.Parameter(6), cp.Parameter()
    bounds = [w >= (min_size or lower) * held, w <= upper * held]
    constraints = [cp.sum(w) == 1, MEAN @ w >= target, *bounds]
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, COV)), constraints)
    best = np.full(len(targets), np.inf)
    for size in range(1, k + 1) if min_size else [k]:
        for support in itertools.combinations(range(6), size):
            held.value = np.isin(range(6), support) * 1.0
            for i, target.value in enumerate(targets):
                best[i] = min(best[i], problem.solve(solver=cp.CLARABEL))
    return np.sqrt(np.where(np.isfinite(best), best, np.nan))


def pair_risks(targets):
    """The same for two assets without short sales, in closed form."""
    best = np.full(len(targets), np.inf)
    for low, high in itertools.combinations(np.argsort(MEAN), 2):
        a, b, c = COV[low, low], COV[low, high], COV[high, high]
        needed = (targets - MEAN[low]) / (MEAN[high] - MEAN[low])
        s = np.maximum(needed, (a - b) / (a - 2 * b + c))
        variance = a * (1 - s) ** 2 + 2 * b * s * (1 - s) + c * s**2
        best = np.minimum(best, np.where(s <= 1 + 1e-9, variance, np.inf))
    return np.sqrt(best)


@pytest.mark.parametrize(
    "bounds", [{}, {"upper": 0.45}, {"lower": -0.5, "upper": 1.2}, {"min_size": 0.3}], ids=str
)
def test_frontier_matches_enumeration(bounds):
    targets = [-0.02, 0.005, 0.02, 0.035, 0.05]
    rows = portfolio.frontier(MEAN, COV, [3, 2], targets=targets, **bounds)
    assert rows.k.tolist() == [2] * 5 + [3] * 5
    assert rows.target.tolist() == targets * 2
    for k in (2, 3):
        expected = enumerated_risks(k, targets, **bounds)
        assert rows.at(k).risk == pytest.approx(expected, rel=1e-5, nan_ok=True)
        assert np.array_equal(rows.at(k).status == "infeasible", np.isnan(expected))
    assert np.all(rows.holdings <= rows.k)
    assert not rows.joined[np.isnan(rows.risk)].any()


@needs_shared
@pytest.mark.parametrize("number", range(1, 6))
def test_frontier_without_a_limit_matches_or_library(number):
    folder = SHARED / "data" / "orlib"
    mean, cov = datasets.read_port(folder / f"port{number}.txt")
    published = np.loadtxt(folder / f"portef{number}.txt")
    returns, variance = published[np.linspace(len(published) - 1, 0, 41).astype(int)].T
    rows = portfolio.frontier(mean, cov, len(mean), targets=returns)
    assert rows.risk**2 == pytest.approx(variance, rel=1e-4)
    assert set(rows.status) == {"optimal"}
    assert rows.joined[1:].all()


def test_return_range():
    least = np.linalg.solve(COV, np.ones(6))  # no weight of the least variance is negative
    assert portfolio.return_range(MEAN, COV) == pytest.approx((MEAN @ least / least.sum(), 0.04))
    assert portfolio.return_range(MEAN, COV, 1) == pytest.approx((-0.034, 0.04))
    assert portfolio.return_range(MEAN, COV, 2, upper=0.6)[1] == pytest.approx(0.024 + 0.0084)
    assert portfolio.return_range(MEAN, COV, 2, lower=-1, upper=2)[1] == pytest.approx(0.114)


def test_default_targets_span_the_range_of_every_limit():
    rows = portfolio.frontier(MEAN, COV, [1, None], targets=9)
    assert rows.at(6).target == pytest.approx(np.linspace(-0.034, 0.04, 9))
    assert np.isfinite(rows.risk).all()
    assert rows.at(6).risk[0] == pytest.approx(0.1379, abs=5e-5)  # the PSPG paper's figure
    assert repr(rows) == "Portfolios(6 assets, k in [1, 6]: 18 optimal)"


def test_breaks_are_where_the_closed_form_is_flat():
    rows = portfolio.frontier(MEAN, COV, [1, 2, 6], targets=60)
    assert rows.at(6).joined[1:].all()
    single = rows.at(1)
    assert np.array_equal(single.joined[1:], np.abs(np.diff(single.risk)) < 1e-12)
    assert np.sum(~single.joined) == 3

    pairs = rows.at(2)
    assert pairs.risk == pytest.approx(pair_risks(pairs.target), rel=1e-6)
    for row in range(1, len(pairs)):
        between = np.linspace(*pairs.returns[row - 1 : row + 1], 400)
        flat = np.sum(np.diff(pair_risks(between)) == 0) * (between[1] - between[0])
        if pairs.joined[row]:
            assert flat < pairs.target[1] - pairs.target[0]
        else:
            assert flat > 0
    assert np.sum(~pairs.joined) >= 4


def test_a_jump_in_risk_is_a_break():
    # Assets 0 and 1 reach a return of 1.6 at most. Beyond it, the risky asset 2 is needed.
    mean, cov = np.array([1.0, 2.0, 2.3]), np.array([[1, 0, 0], [0, 1, 2.9], [0, 2.9, 9]])
    rows = portfolio.frontier(mean, cov, 2, targets=[1.52, 1.59, 1.61], upper=0.6)
    assert rows.returns == pytest.approx(rows.target)
    assert rows.risk[2] > 2 * rows.risk[1]
    assert rows.joined.tolist() == [False, True, False]


def test_further_constraints_and_options_are_passed_on():
    def without_the_best(w):
        return [w[1] == 0]

    rows = portfolio.frontier(MEAN, COV, 2, targets=4, constraints=without_the_best, seed=3)
    assert not rows.weights[:, 1].any()
    assert rows.returns[-1] == pytest.approx(0.021)
    with pytest.raises(ModelError, match="Unknown algorithm"):
        portfolio.frontier(MEAN, COV, 2, algorithm="best")


def test_labels_carry_through_and_line_the_inputs_up():
    pd = pytest.importorskip("pandas")
    upper = np.linspace(0.5, 1, 6)
    plain = portfolio.frontier(MEAN, COV, 2, targets=5, upper=upper)
    mean, cov = pd.Series(MEAN, NAMES), pd.DataFrame(COV, NAMES, NAMES)
    shuffled = cov.loc[list("CAFEBD"), NAMES[::-1]]
    rows = portfolio.frontier(mean, shuffled, 2, targets=5, upper=pd.Series(upper, NAMES)[::-1])
    assert list(rows.weights.columns) == list(rows.at(2).assets) == NAMES
    assert rows.weights.to_numpy() == pytest.approx(plain.weights)
    assert rows.to_frame().risk.to_numpy() == pytest.approx(plain.risk)
    assert list(portfolio.feasible_set(MEAN, cov, 2, samples=3).weights.columns) == NAMES

    with pytest.raises(ModelError, match=r"cov does not list the same assets.*'F'"):
        portfolio.frontier(mean, cov.iloc[:5, :5], 2)
    with pytest.raises(ModelError, match="'A' is listed twice"):
        portfolio.frontier(mean.rename({"B": "A"}), COV, 2)
    with pytest.raises(ModelError, match=r"returns\.mean\(\)"):
        portfolio.frontier(cov, cov, 2)


@pytest.mark.parametrize(
    "bounds",
    [
        {},
        {"upper": 0.5},
        {"lower": -0.4, "upper": 1.3, "min_size": 0.2},
        {"lower": [0.1, 0, 0, 0, -0.5, 0], "upper": [1, 1, 0, 1, -0.1, 1.5]},
    ],
    ids=str,
)
def test_sample_obeys_the_rules_and_lies_behind_the_frontier(bounds):
    limits = [3, 4] if np.ndim(bounds.get("lower")) else [2, 4]
    sample = portfolio.feasible_set(MEAN, COV, limits, samples=150, **bounds)
    weights = sample.weights
    assert weights.sum(axis=1) == pytest.approx(np.ones(300))
    assert np.all(weights >= np.array(bounds.get("lower", 0)) - 1e-12)
    assert np.all(weights <= np.array(bounds.get("upper", 1)) + 1e-12)
    assert np.abs(weights[weights != 0]).min() >= bounds.get("min_size", 0) - 1e-12
    assert [sample.at(k).holdings.max() for k in limits] == limits
    assert sample.risk == pytest.approx([np.sqrt(w @ COV @ w) for w in weights])

    some = np.argsort(sample.at(4).returns)[5::20]
    edge = portfolio.frontier(MEAN, COV, 4, targets=sample.at(4).returns[some], **bounds)
    assert np.all(sample.at(4).risk[some] >= edge.risk * (1 - 1e-6))
    again = portfolio.feasible_set(MEAN, COV, limits, samples=150, **bounds)
    assert np.array_equal(again.weights, weights)


def test_sample_finds_the_few_assets_that_can_fill_the_budget():
    upper = np.where(np.arange(200) < 3, 0.4, 0.01)
    sample = portfolio.feasible_set(np.zeros(200), np.eye(200), 3, upper=upper, samples=5)
    assert np.all(sample.weights[:, :3] > 0)


@pytest.mark.parametrize("function", [portfolio.frontier, portfolio.feasible_set])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k": 0}, "k must be a whole number"),
        ({"k": [2, 2.5]}, "k must be a whole number"),
        ({"k": []}, "k must be a whole number"),
        ({"mean": MEAN[:5]}, "cov must be 5 x 5"),
        ({"mean": [*MEAN[:5], np.nan]}, "mean holds a missing"),
        ({"cov": np.triu(COV)}, "not symmetric"),
        ({"upper": [1, 1]}, "upper needs one number"),
        ({"upper": {"A": 1}}, "upper must hold numbers"),
        ({"lower": 0.5, "upper": 0.4}, "lower is above upper"),
        ({"min_size": -0.1}, "magnitude"),
        ({"upper": 0.3}, "exists. Their upper bounds add up to 0.6"),
        ({"lower": 0.01}, "forces 6 assets.*use min_size"),
        ({"upper": 0.7, "min_size": 0.6}, "No fully invested portfolio"),
    ],
)
def test_mistakes(function, changes, message):
    with pytest.raises(ModelError, match=message):
        function(**{"mean": MEAN, "cov": COV, "k": 2, **changes})


def test_mistakes_of_one_function():
    for targets in (0.01, [], [0.01, np.nan], "all"):
        with pytest.raises(ModelError, match="targets must be"):
            portfolio.frontier(MEAN, COV, 2, targets=targets)
    with pytest.raises(ModelError, match="constraints must be a function"):
        portfolio.frontier(MEAN, COV, 2, constraints=[cp.Variable() >= 0])
    with pytest.raises(ModelError, match="one limit"):
        portfolio.return_range(MEAN, COV, [2, 3])
    with pytest.raises(ModelError, match=r"Choose from \[2\]"):
        portfolio.feasible_set(MEAN, COV, 2, samples=1).at(3)


@pytest.mark.parametrize("min_size", [0.0, 0.3])
def test_max_sharpe_tops_the_frontier(min_size):
    rate = float(np.median(MEAN))
    best = portfolio.max_sharpe(MEAN, COV, [1, 2, 3], risk_free=rate, min_size=min_size)
    ratios = (best.returns - rate) / best.risk
    assert ratios[0] == pytest.approx(np.max((MEAN - rate) / np.sqrt(np.diag(COV))))
    targets = best.returns[2] + (MEAN.max() - best.returns[2]) * np.array([-0.5, -0.1, 0, 0.1, 0.5])
    others = (targets - rate) / enumerated_risks(3, targets, min_size=min_size)
    assert ratios[2] == pytest.approx(np.nanmax(others), rel=1e-5) and np.all(
        best.holdings <= best.k
    )
    assert set(best.status) == {"optimal"} and best.weights.sum(axis=1) == pytest.approx(1)
    with pytest.raises(ModelError, match="risk_free"):
        portfolio.max_sharpe(MEAN, COV, risk_free=[0.1])


def test_portfolios_display_as_a_table():
    table = portfolio.frontier(*datasets.six_assets(), k=2, targets=[0.01, 0.5])
    html = table._repr_html_()
    assert html.count("<tr>") == 3 and f">{table.risk[0]:.6g}<" in html
    assert ">infeasible<" in html and "nan" not in html
