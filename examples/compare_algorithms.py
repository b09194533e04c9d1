"""What cvxcard makes of a portfolio problem, and how each algorithm fares on it."""

import cvxpy as cp

import cvxcard
from cvxcard import card, datasets

market = datasets.factor_market(30, seed=1)
w = cp.Variable(30, nonneg=True, name="w")
constraints = [cp.sum(w) == 1, market.mean @ w >= 0.002, card(w) <= 4]
problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), constraints)

print(cvxcard.explain(problem), cvxcard.compare(problem), sep="\n\n")
