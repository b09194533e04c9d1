# %% [markdown]
# # Why the L1 norm fails on the simplex
#
# The usual way to get a sparse answer from a convex solver is to add $\lambda \|x\|_1$ to the
# cost. This lesson shows it working in a regression, doing nothing at all in a portfolio, and what
# to use there.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets, plot

# %% [markdown]
# ## Where it works
#
# In least squares, entries reach zero one after another as $\lambda$ grows. This is the lasso.

# %%
weight = cp.Parameter(nonneg=True)
weights = np.logspace(-3, 0.5, 25)


def path(variable, cost, constraints):
    """The solution for each weight on the l1 norm."""
    problem = cp.Problem(cp.Minimize(cost + weight * cp.norm1(variable)), constraints)
    solutions = []
    for value in weights:
        weight.value = value
        problem.solve(solver=cp.CLARABEL)
        solutions.append(variable.value)
    return np.array(solutions)


features, response, _ = datasets.subset_regression(6, 6, rows=40)
beta = cp.Variable(6)
lasso = path(beta, cp.sum_squares(features @ beta - response) / 40, [])

# %% [markdown]
# ## Where it does not
#
# A portfolio without short sales lies on the simplex: $w \ge 0$ and $\sum_i w_i = 1$. There
# $\|w\|_1 = \sum_i w_i = 1$ at every point. The penalty is a constant, so it moves nothing.

# %%
mean, cov = datasets.six_assets()
w = cp.Variable(6, nonneg=True)
variance, budget = cp.quad_form(w, cov), [cp.sum(w) == 1]
portfolios = path(w, variance, budget)

_, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, solutions, title in zip(panels, (lasso, portfolios), ("Lasso", "Portfolio"), strict=True):
    ax.semilogx(weights, solutions)
    ax.set(title=title, xlabel="Weight on the l1 norm", ylabel="Entries")
plt.show()

# %% [markdown]
# ## Keeping the largest weights
#
# One can still keep the $K$ largest weights and solve again on those assets. On the simplex, that
# is all that `algorithm="l1"` does. It is a fair guess under a loose limit. Under a tight one, an
# asset may be large only as a partner to others that are then dropped. Compare it with the proven
# optimum in a market of 30 assets, picked as a clear case.

# %%
market = datasets.factor_market(30, seed=13)
w, k = cp.Variable(30, nonneg=True), cp.Parameter(name="K")
problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), [cp.sum(w) == 1, card(w) <= k])

limits = range(1, 9)
best = cvxcard.sweep(problem, {k: limits}, algorithm="exact")
largest = []
for limit, optimum in zip(limits, best, strict=True):
    k.value = limit
    result = cvxcard.solve(problem, algorithm="l1")
    largest.append(result.value)
    excess = max(result.value / optimum.value - 1, 0)
    print(f"K = {limit}: {excess:6.1%} high, l1 {result.support(w)}, best {optimum.support(w)}")

ax = plot.values(best)
ax.lines[0].set_label("the optimum")
ax.plot(limits, largest, "x--", label="the K largest weights")
ax.set(title="Variance: the optimum and the l1 answer")
ax.legend()
plt.show()

# %% [markdown]
# ## What does work: concave penalties
#
# A penalty makes portfolios sparse only if it is lower at the corners of the simplex than between
# them. No convex function that treats all assets alike can do that, since it is lowest at the
# centre. A concave one can. Here are four on the edge $w = (s, 1 - s)$.

# %%
s = np.linspace(0, 1, 401)
edge = np.array([s, 1 - s])
penalties = {
    "card": np.sum(edge > 0, axis=0),
    "l1": np.sum(edge, axis=0),
    "lp: sum of sqrt(w)": np.sum(np.sqrt(edge), axis=0),
    "exp: sum of 1 - exp(-w / 0.1)": np.sum(1 - np.exp(-edge / 0.1), axis=0),
}
_, ax = plt.subplots()
for name, penalty in penalties.items():
    ax.plot(s, penalty, label=name)
ax.set(xlabel="s", ylabel="Penalty")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 0.06))
plt.show()

k.value = 4
print(cvxcard.compare(problem, ["l1", "lp", "exp", "auto", "exact"]))

# %% [markdown]
# Here `lp` and `exp` both reach the optimum, which `l1` misses. They cannot tell that they have:
# a concave penalty has local minima, so their status is only `feasible`.
#
# ## Exercises
#
# 1. Allow short sales. Show that $\|w\|_1 = 1 + 2 \sum_i \max(-w_i, 0)$ when $\sum_i w_i = 1$.
#    What does a large $\lambda$ do now?
# 2. Add `w <= 0.2`. The convex hull of the portfolios with `card(w) <= K` obeys
#    $\sum_i w_i / 0.2 \le K$. For which $K$ does that inequality say anything?
# 3. Change the market's seed. How often are the $K$ largest weights the best $K$?
