# %% [markdown]
# # Solutions: why the L1 norm fails on the simplex

# %%
import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets

# %% [markdown]
# ## 1. Short sales
#
# For any number, $|w_i| = w_i + 2 \max(-w_i, 0)$. Summing, with $\sum_i w_i = 1$, gives the claim.
# So the penalty charges only for short positions. A large $\lambda$ removes them all and gives the
# long-only portfolio, and no $\lambda$ makes it any sparser than that.

# %%
cov = datasets.factor_market(30, seed=13).cov
w = cp.Variable(30)
variance, budget = cp.quad_form(w, cov / cov.mean()), [cp.sum(w) == 1]
for weight in (0, 0.03, 1, 10):
    cp.Problem(cp.Minimize(variance + weight * cp.norm1(w)), budget).solve(solver=cp.CLARABEL)
    print(f"weight {weight:4}: {np.sum(w.value > 1e-4)} long, {np.sum(w.value < -1e-4)} short")
cp.Problem(cp.Minimize(variance), [*budget, w >= 0]).solve(solver=cp.CLARABEL)
print(f"long only:   {np.sum(w.value > 1e-4)} long")

# %% [markdown]
# ## 2. Upper bounds
#
# The left-hand side is $1 / 0.2 = 5$ at every portfolio, so the inequality reads $5 \le K$. For
# $K \le 4$ it proves that there is no portfolio. For $K \ge 5$ it says nothing.

# %%
for k in (4, 5):
    capped = cp.Problem(cp.Minimize(variance), [*budget, w >= 0, w <= 0.2, card(w) <= k])
    print(f"K = {k}: {cvxcard.solve(capped, algorithm='exact').status}")

# %% [markdown]
# ## 3. Other markets
#
# Seldom under the tightest limit, and about half of the time under the others.

# %%
k, hits = cp.Parameter(), {2: 0, 4: 0, 8: 0}
for seed in range(10):
    variance = cp.quad_form(w, datasets.factor_market(30, seed=seed).cov)
    problem = cp.Problem(cp.Minimize(variance), [*budget, w >= 0, card(w) <= k])
    for limit in hits:
        k.value = limit
        results = cvxcard.compare(problem, ["l1", "exact"])
        hits[limit] += results["l1"].value <= results["exact"].value * (1 + 1e-6)
for limit, count in hits.items():
    print(f"K = {limit}: the largest weights are the best in {count} of 10 markets")
