"""Comparing the algorithms.

`explain` says what cvxcard makes of a portfolio problem, and `compare` how each algorithm fares on
it. The papers' methods start at the convex relaxation, so their cost rises as they become sparse.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

import cvxcard
from cvxcard import card, datasets, plot

market = datasets.factor_market(30, seed=1)
w = cp.Variable(30, nonneg=True, name="w")
constraints = [cp.sum(w) == 1, market.mean @ w >= 0.002, card(w) <= 4]
problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), constraints)

comparison = cvxcard.compare(problem)
print(cvxcard.explain(problem), comparison, sep="\n\n")

_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for name in ("rp", "pd", "pspg"):
    plot.convergence(comparison[name], ax=ax)
plt.show()
