"""Simulated models of each kind, at any size. Each gives its cost, convex constraints and rules."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcard import card, datasets, zero_or_at_least


def _index_fund(n):
    """The weights, their active risk as a vector, sector bands, and a score for each asset."""
    rng, market = np.random.default_rng(n), datasets.factor_market(n, 30)
    index = rng.pareto(2.0, n) + 0.1
    w = cp.Variable(n, nonneg=True)
    bet = w - index / index.sum()
    risk = cp.hstack([market.loadings.T @ bet, cp.multiply(market.specific, bet)])
    sectors = sp.csr_array((np.ones(n), (np.arange(n) % 10, np.arange(n))))
    return w, risk, [cp.sum(w) == 1, cp.abs(sectors @ bet) <= 0.01], market


def replication(n, k):
    w, risk, rows, _ = _index_fund(n)
    return cp.sum_squares(risk), rows, [card(w) <= k]


def risk_cap(n, k):
    w, risk, rows, market = _index_fund(n)
    cap = 1.3 * np.median(market.specific) / np.sqrt(k)
    return -market.mean @ w, [*rows, cp.norm(risk) <= cap], [card(w) <= k]


def rebalancing(n, k):
    w, risk, rows, market = _index_fund(n)
    held = np.where(np.arange(n) < k, 1 / k, 0.0)
    cost = 50 * cp.sum_squares(risk) - 0.2 * market.mean @ w + 1e-4 * cp.norm1(w - held)
    rules = [card(w) <= k, card(w - held) <= k // 2, zero_or_at_least(w - held, 0.1 / k)]
    return cost, [*rows, cp.norm1(w - held) <= 0.5], rules


def cvar(scenarios, n, k):
    rng, market = np.random.default_rng(0), datasets.factor_market(n, 10)
    returns = rng.standard_t(4, (scenarios, 10)) @ market.loadings.T
    returns += market.mean + market.specific * rng.standard_t(4, (scenarios, n))
    w, level = cp.Variable(n, nonneg=True), cp.Variable()
    cost = level + 20 * cp.mean(cp.pos(-returns @ w - level))
    return cost, [cp.sum(w) == 1], [card(w) <= k]


def _features(rows, columns, k):
    """Features that share a common factor, and a signal in the first k."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, columns))
    features += 0.5 * rng.standard_normal((rows, 1))
    return rng, features, features[:, :k] @ np.resize([1.0, -1.0], k)


def _margins(rows, columns, k):
    rng, features, signal = _features(rows, columns, k)
    labels, x = np.sign(signal + rng.logistic(size=rows)), cp.Variable(columns)
    return x, cp.multiply(labels, features @ x + cp.Variable())


def logistic(rows, columns, k):
    x, margins = _margins(rows, columns, k)
    return cp.sum(cp.logistic(-margins)) + cp.sum_squares(x), [], [card(x) <= k]


def hinge(rows, columns, k):
    x, margins = _margins(rows, columns, k)
    return cp.sum(cp.pos(1 - margins)) + cp.sum_squares(x), [], [card(x) <= k]


def huber(rows, columns, k):
    rng, features, signal = _features(rows, columns, k)
    x = cp.Variable(columns)
    return cp.sum(cp.huber(features @ x - signal - rng.standard_t(2, rows))), [], [card(x) <= k]


def least_squares(rows, columns, k):
    rng, x = np.random.default_rng(0), cp.Variable(columns)
    features = rng.standard_normal((rows, columns))
    response = features[:, :k].sum(axis=1) + rng.standard_normal(rows)
    return cp.sum_squares(features @ x - response), [], [card(x) <= k]


def groups(rows, columns, k):
    rng, features, signal = _features(rows, columns, 4 * k)
    x = cp.Variable(columns)
    cost = cp.sum_squares(features @ x - signal - 3 * rng.standard_normal(rows))
    return cost, [], [card(x, groups=np.arange(columns) // 4) <= k]


def outliers(rows, columns, k):
    rng, features, signal = _features(rows, columns, columns)
    response = signal + rng.standard_normal(rows) + 20 * (np.arange(rows) < 0.8 * k)
    x, shift = cp.Variable(columns), cp.Variable(rows)
    return cp.sum_squares(features @ x + shift - response), [], [card(shift) <= k]


def change_points(length, k):
    rng, x = np.random.default_rng(0), cp.Variable(length)
    levels = rng.normal(0, 2, k + 1)[np.sort(rng.integers(k + 1, size=length))]
    return cp.sum_squares(x - levels - rng.standard_normal(length)), [], [card(cp.diff(x)) <= k]


def trend(length, k):
    """A continuous piecewise linear fit."""
    rng, x = np.random.default_rng(0), cp.Variable(length)
    slopes = rng.normal(0, 100 / length, k + 1)[np.arange(length) * (k + 1) // length]
    cost = cp.sum_squares(x - np.cumsum(slopes) - rng.standard_normal(length))
    return cost, [], [card(cp.diff(x, 2)) <= k]


def blurred_steps(length, k):
    """Change points behind a short filter."""
    rng, x = np.random.default_rng(0), cp.Variable(length)
    blur = sp.diags_array([0.25, 0.5, 0.25], offsets=range(3), shape=(length - 2, length))
    levels = rng.normal(0, 2, k + 1)[np.arange(length) * (k + 1) // length]
    cost = cp.sum_squares(blur @ (x - levels) - rng.normal(0, 0.3, length - 2))
    return cost, [], [card(cp.diff(x)) <= k]


def periods(steps, n, k):
    """A plan with at most k trades in each period."""
    rng, market = np.random.default_rng(0), datasets.factor_market(n, 5)
    w = cp.Variable((steps, n), nonneg=True)
    trades = w - cp.vstack([np.full((1, n), 1 / n), w[:-1]])
    risk = cp.sum_squares(w @ market.loadings) + cp.sum_squares(w @ np.diag(market.specific))
    gain = cp.sum(cp.multiply(market.mean * rng.lognormal(0, 0.5, (steps, n)), w))
    cost = 20 * risk - gain + 1e-3 * cp.sum(cp.abs(trades))
    return cost, [cp.sum(w, axis=1) == 1], [card(trades, axis=1) <= k]


def impact(n, k):
    """Market impact and an ellipsoid around the forecasts."""
    w, risk, rows, market = _index_fund(n)
    trades = cp.abs(w - np.where(np.arange(n) < k, 1 / k, 0.0))
    cost = 50 * cp.sum_squares(risk) - 0.2 * market.mean @ w + 2e-3 * cp.sum(trades**1.5)
    return cost + 0.05 * cp.norm(cp.multiply(market.specific, w)), rows, [card(w) <= k]


def sparse_nonnegative(rows, columns, k):
    """Twenty entries a column."""
    rng, x = np.random.default_rng(0), cp.Variable(columns, nonneg=True)
    places = rng.integers(rows, size=20 * columns), np.arange(20 * columns) // 20
    matrix = sp.csr_array((rng.gamma(1.0, size=20 * columns), places), shape=(rows, columns))
    return cp.sum_squares(matrix @ x - rng.uniform(1, 2, rows)), [], [card(x) <= k]
