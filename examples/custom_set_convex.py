"""A convex set of your own.

The portfolios within a given turnover of the present one, known only by their projection.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from cvxcard import card, datasets, sets, within


class Turnover(sets.Set):
    convex = True

    def __init__(self, held, most):
        self.held, self.most = held, most

    def project(self, x):
        trade = np.abs(x - self.held)
        cuts = (np.cumsum(np.sort(trade)[::-1]) - self.most) / np.arange(1, len(x) + 1)
        return self.held + np.sign(x - self.held) * np.maximum(trade - max(cuts.max(), 0), 0)


market, turnover = datasets.factor_market(20), Turnover(np.repeat([0.2, 0], [5, 15]), most=0.7)
sets.check(turnover, 20)
w = cp.Variable(20, nonneg=True)
constraints = [cp.sum(w) == 1, within(w, turnover), card(w) <= 5]
problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), constraints)
for algorithm in ("auto", "palm", "pd", "pspg"):
    variance = problem.solve(method="card", algorithm=algorithm)
    print(f"{algorithm:5} risk {variance**0.5:.5f} with assets {np.flatnonzero(w.value)}")

problem.solve(method="card")
plt.bar(np.arange(20) - 0.2, turnover.held, 0.4, color="lightgray", label="held")
plt.bar(np.arange(20) + 0.2, w.value, 0.4, label="new")
plt.gca().set(xlabel="asset", ylabel="weight", xticks=range(20))
plt.legend()
plt.show()
