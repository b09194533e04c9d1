# %% [markdown]
# # Solutions: projection methods

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets, plot, sets, within
from cvxcard.algorithms import PALM

matrix, response = datasets.compressed_sensing(20, 40)

# %% [markdown]
# ## 1. Longer steps
#
# A longer step lets new entries in more easily, so the ends are lower. The promise that the cost
# falls holds only up to $1 / L$. It often falls beyond that too, since the curvature along a few
# entries is less than $L$, as it does at $2 / L$. At $4 / L$ the steps overshoot, and every run
# diverges.

# %%
sparse, step = sets.SparseBox(4), 1 / np.linalg.norm(matrix, 2) ** 2
for factor in (1, 2, 4):
    rng, ends, rises = np.random.default_rng(0), [], 0
    for _ in range(12):
        point, costs = sparse.project(rng.normal(0, 0.3, 40)), []
        for _ in range(80):
            point = sparse.project(point - factor * step * matrix.T @ (matrix @ point - response))
            costs.append(np.sum((matrix @ point - response) ** 2))
        ends.append(min(costs))
        rises += np.max(np.diff(costs)) > 1e-9
    print(f"step {factor} / L: mean of the best costs {np.mean(ends):.2f}, {rises} of 12 runs rise")

# %% [markdown]
# ## 2. A large first penalty
#
# $x$ is tied to $y$ from the first step, and the method ends after two values of $\rho$. The cost
# has had little say in the support, which is a poor one.

# %%
market = datasets.factor_market(30, seed=1)
w = cp.Variable(30, nonneg=True)
constraints = [cp.sum(w) == 1, market.mean @ w >= 0.002, card(w) <= 4]
problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), constraints)
methods = {"large": PALM(starts=1, penalty=1.0), "default": PALM(starts=1), "l1": "l1"}
results = cvxcard.compare(problem, methods)
print(results)
plot.support(results["large"])
plt.show()

# %% [markdown]
# ## 3. A window
#
# The nearest point keeps the five adjacent entries with the largest sum of squares.


# %%
class Window(sets.Set):
    convex = False

    def project(self, x):
        place = np.arange(len(x)) - np.argmax(np.convolve(x**2, np.ones(5), "valid"))
        return np.where((place >= 0) & (place < 5), x, 0.0)


sets.check(Window(), 40)
x = cp.Variable(40)
fit = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [within(x, Window())])
print(cvxcard.solve(fit), np.flatnonzero(x.value))
residuals = [np.linalg.lstsq(matrix[:, i : i + 5], response, None)[1][0] for i in range(36)]
print(f"The best of all windows: {min(residuals):.6g}")
