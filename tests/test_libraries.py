"""Inside other libraries, against the library's own answer on every support."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card, datasets, zero_or_at_least

MARKET = datasets.factor_market(6, seed=4)
RETURNS = np.random.default_rng(0).multivariate_normal(MARKET.mean + 0.004, MARKET.cov, 120)
MEAN, COV = 52 * RETURNS.mean(axis=0), 52 * np.cov(RETURNS.T)
CARD = {"method": "card"}


def best_of_pairs(weights_of, score):
    """The weights with the lowest score among those that the library finds for two assets."""
    found = []
    for pair in map(list, itertools.combinations(range(6), 2)):
        if (weights := weights_of(pair)) is not None:
            found.append(np.bincount(pair, weights, 6))
    return min(found, key=score)


def variance(w):
    return w @ COV @ w


def cvar(w):
    return np.sort(-RETURNS @ w)[-6:].mean()


@pytest.mark.parametrize(
    ("goal", "arguments", "score"),
    [
        ("min_volatility", (), variance),
        ("efficient_return", (float(np.median(MEAN)),), variance),
        ("efficient_risk", (float(np.median(np.diag(COV)) ** 0.5),), lambda w: -MEAN @ w),
        ("max_quadratic_utility", (8,), lambda w: 4 * variance(w) - MEAN @ w),
        ("min_cvar", (), cvar),
    ],
)
def test_pypfopt(goal, arguments, score):
    pypfopt = pytest.importorskip("pypfopt")

    def optimiser(assets, **settings):
        if goal == "min_cvar":
            return pypfopt.EfficientCVaR(MEAN[assets], RETURNS[:, assets], **settings)
        return pypfopt.EfficientFrontier(MEAN[assets], COV[np.ix_(assets, assets)], **settings)

    def weights_of(pair):
        try:
            return list(getattr(optimiser(pair, solver="CLARABEL"), goal)(*arguments).values())
        except (ValueError, pypfopt.exceptions.OptimizationError):  # the target is out of reach
            return None

    limited = optimiser(range(6), solver_options=CARD)
    limited.add_constraint(lambda w: card(w) <= 2)
    getattr(limited, goal)(*arguments)
    assert np.count_nonzero(limited.weights) <= 2
    assert limited.weights == pytest.approx(best_of_pairs(weights_of, score), abs=1e-3)


def test_pypfopt_solves_again_for_a_new_target():
    optimiser = pytest.importorskip("pypfopt").EfficientFrontier(MEAN, COV, solver_options=CARD)
    optimiser.add_constraint(lambda w: card(w) <= 3)
    optimiser.add_constraint(lambda w: zero_or_at_least(w, 0.25))
    for target in np.quantile(MEAN, [0.5, 0.9]):
        optimiser.efficient_return(float(target))
        assert MEAN @ optimiser.weights >= target - 1e-9
        assert optimiser.weights[optimiser.weights != 0].min() >= 0.25 - 1e-9


@pytest.mark.parametrize("rule", [lambda w: card(w) <= 2, lambda w: zero_or_at_least(w, 0.2)])
def test_pypfopt_max_sharpe_is_refused(rule):
    optimiser = pytest.importorskip("pypfopt").EfficientFrontier(MEAN, COV, solver_options=CARD)
    optimiser.add_constraint(rule)
    with pytest.raises(ModelError, match="max_sharpe"):
        optimiser.max_sharpe()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("goal", "measure", "score"),
    [
        ("MINIMIZE_RISK", "VARIANCE", variance),
        ("MINIMIZE_RISK", "CVAR", cvar),
        ("MAXIMIZE_RATIO", "STANDARD_DEVIATION", lambda w: -MEAN @ w / variance(w) ** 0.5),
    ],
)
def test_skfolio(goal, measure, score):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    def weights_of(assets, **settings):
        model = MeanRisk(ObjectiveFunction[goal], skfolio.RiskMeasure[measure], **settings)
        if goal == "MAXIMIZE_RATIO" and MEAN[assets].max() <= 0:
            return None
        return model.fit(RETURNS[:, assets]).weights_

    weights = weights_of(range(6), solver_params=CARD, add_constraints=lambda w: card(w) <= 2)
    assert np.count_nonzero(weights) <= 2
    assert weights == pytest.approx(best_of_pairs(weights_of, score), abs=1e-3)


def recognised(monkeypatch):
    """A list that fills with the models that are solved."""
    models, execute = [], cvxcard.executing.execute
    monkeypatch.setattr(
        cvxcard.executing,
        "execute",
        lambda m, *rest: models.append(m) or execute(m, *rest),
    )
    return models


@pytest.mark.parametrize("goal", ["MINIMIZE_RISK", "MAXIMIZE_RATIO"])
@pytest.mark.parametrize("measure", ["VARIANCE", "CVAR"])
def test_skfolio_with_its_own_limits(goal, measure, monkeypatch):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    def weights_of(assets, **settings):
        model = MeanRisk(ObjectiveFunction[goal], skfolio.RiskMeasure[measure], **settings)
        return (
            model.fit(RETURNS[:, assets]).weights_
            if goal == "MINIMIZE_RISK" or MEAN[assets].mean() > 0.05
            else None
        )

    def score(w):
        risk = variance(w) ** 0.5 if measure == "VARIANCE" else cvar(w)
        return risk / (MEAN @ w if goal == "MAXIMIZE_RATIO" else 1)

    best = best_of_pairs(lambda pair: weights_of(pair, min_weights=0.45), score)
    models, limits = recognised(monkeypatch), {"cardinality": 2, "threshold_long": 0.45}
    weights = weights_of(range(6), solver="SCIPY", solver_params=CARD, max_weights=0.9, **limits)
    assert weights == pytest.approx(best, abs=1e-3) and np.count_nonzero(weights) == 2
    assert models and not any(model.integer.any() or model.program.cones for model in models)


def test_skfolio_with_groups_and_short_thresholds(monkeypatch):
    optimization, models = pytest.importorskip("skfolio.optimization"), recognised(monkeypatch)
    sizes = {"threshold_long": 0.3, "threshold_short": -0.2, "min_weights": -0.5}
    groups = {"groups": [list("aaabbb")], "group_cardinalities": {"a": 1, "b": 2}}
    fitted = optimization.MeanRisk(solver="SCIPY", solver_params=CARD, **sizes, **groups).fit(
        RETURNS
    )
    assert not models[0].integer.any()
    w = cp.Variable(6, bounds=[-0.5, 1])
    rules = [card(w[:3]) <= 1, card(w[3:]) <= 2, cp.sum(w) == 1]
    rules += [zero_or_at_least(cp.pos(w), 0.3), zero_or_at_least(cp.neg(w), 0.2)]
    cp.Problem(cp.Minimize(cp.quad_form(w, COV)), rules).solve(method="card", algorithm="exact")
    assert fitted.weights_ == pytest.approx(w.value, abs=1e-6)


@pytest.mark.parametrize(
    ("goal", "score"),
    [("MinRisk", variance), ("Sharpe", lambda w: -MEAN @ w / variance(w) ** 0.5)],
)
@pytest.mark.filterwarnings("ignore")  # its own, on CVXPY's old spellings
def test_riskfolio(goal, score, monkeypatch):
    riskfolio, pd = pytest.importorskip("riskfolio"), pytest.importorskip("pandas")

    def weights_of(assets, **settings):
        portfolio = riskfolio.Portfolio(returns=pd.DataFrame(RETURNS[:, assets]).add_prefix("a"))
        portfolio.assets_stats()
        for name, value in {"solvers": ["CLARABEL"], **settings}.items():
            setattr(portfolio, name, value)
        return portfolio.optimization(obj=goal).to_numpy().ravel()

    best, models = best_of_pairs(weights_of, score), recognised(monkeypatch)
    weights = weights_of(range(6), card=2, sol_params={"CLARABEL": CARD})
    assert weights == pytest.approx(best, abs=1e-3) and np.count_nonzero(weights) == 2
    assert models and not any(model.integer.any() or model.program.cones for model in models)
