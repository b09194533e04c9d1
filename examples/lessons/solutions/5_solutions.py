# %% [markdown]
# # Solutions: bounds and proofs

# %%
import cvxpy as cp
import numpy as np

from cvxcard import datasets

n, k, ridge = 30, 4, 20.0
matrix, response, _ = datasets.subset_regression(n, 10, rows=40)
x, z = cp.Variable(n), cp.Variable(n, bounds=[0, 1])
misfit, switches = cp.sum_squares(matrix @ x - response), [cp.sum(z) <= k]

# %% [markdown]
# ## 1. A useless M
#
# The solution without the limit stays feasible once $M \ge \max(\|x\|_1 / K, \|x\|_\infty)$. From
# there on the two bounds are equal.

# %%
cost = cp.Minimize(misfit + ridge * cp.sum_squares(x))
print(f"Without the limit: {cp.Problem(cost).solve(solver=cp.CLARABEL):.3f}")
useless = max(np.abs(x.value).sum() / k, np.abs(x.value).max())
for big in (0.9 * useless, useless):
    bound = cp.Problem(cost, [cp.abs(x) <= big * z, *switches]).solve(solver=cp.CLARABEL)
    print(f"M = {big:.3f}: {bound:.3f}")

# %% [markdown]
# ## 2. One branch
#
# The smaller one. The optimum lies in one of the two halves, and we do not know in which. Both are
# at least the bound before the split, so branching never loosens it.

# %%
s = cp.Variable(n)
switches.append(cp.SOC(s + z, cp.vstack([2 * x, s - z])))
cost = cp.Minimize(misfit + ridge * cp.sum(s))
print(f"Before the split: {cp.Problem(cost, switches).solve(solver=cp.CLARABEL):.2f}")
entry = np.argmin(np.abs(z.value - 0.5))
for state, fixed in (("off", x[entry] == 0), ("on", z[entry] == 1)):
    bound = cp.Problem(cost, [*switches, fixed]).solve(solver=cp.CLARABEL)
    print(f"Entry {entry} {state}: {bound:.2f}")
