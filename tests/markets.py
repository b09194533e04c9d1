"""Small portfolio and regression problems, and brute force for them."""

import itertools

import cvxpy as cp
import numpy as np

from cvxcard import card, datasets


def market(n=20, seed=0):
    data = datasets.factor_market(n, 3, seed=seed)
    return data.mean, data.cov


def portfolio(k=3, n=20, seed=0, *, cov=None, scale=1.0, budget=1.0):
    mean, own_cov = market(n, seed)
    w = cp.Variable(n, name="w")
    risk = cp.quad_form(w, own_cov if cov is None else cov)
    constraints = [w >= 0, cp.sum(w) == budget, mean @ w >= budget * mean.mean(), card(w) <= k]
    return cp.Problem(cp.Minimize(scale * risk), constraints), w


def regression(rows=40, columns=14, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    return features, features[:, :4] @ [2, -1, 1.5, 1] + rng.normal(size=rows)


def subset_problem(features, response, k):
    x = cp.Variable(np.shape(features)[1], name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(features @ x - response)), [card(x) <= k]), x


def best_subset(features, response, k):
    def error(columns):
        part = features[:, columns]
        return np.sum((part @ np.linalg.lstsq(part, response, rcond=None)[0] - response) ** 2)

    return min(map(error, itertools.combinations(range(features.shape[1]), k)))


def best_long_only(cov, k):
    """The least variance of at most k long positions that sum to one."""
    best = np.inf
    for size in range(1, k + 1):
        for chosen in itertools.combinations(range(len(cov)), size):
            block = cov[np.ix_(chosen, chosen)]
            system = np.block([[block, np.ones((size, 1))], [np.ones(size), 0]])
            w = np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=None)[0][:size]
            if w.min() >= 0:
                best = min(best, w @ block @ w)
    return best
