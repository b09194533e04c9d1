# %% [markdown]
# # Solutions: local against global

# %%
import math

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets

n, k = 24, 4


def problem_of(data):
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(data.matrix @ x - data.response)), [card(x) <= k])


def branch(data, chosen, undecided, best):
    """As in the lesson: (best cost, nodes)."""
    if len(chosen) == k:
        undecided = []
    columns = data.matrix[:, chosen + undecided]
    fit = np.linalg.lstsq(columns, data.response, rcond=None)[0]
    bound = np.sum((columns @ fit - data.response) ** 2)
    if bound >= best or len(chosen + undecided) == k:
        return min(best, bound), 1
    best, with_it = branch(data, [*chosen, undecided[0]], undecided[1:], best)
    best, without = branch(data, chosen, undecided[1:], best)
    return best, 1 + with_it + without


data = datasets.compressed_sensing(60, n, seed=3)
order = np.argsort(-abs(data.matrix.T @ data.response)).tolist()

# %% [markdown]
# ## 1. The other order
#
# Many more. The bound rises only when a useful column is ruled out. With the useless ones first,
# that happens deep in the tree, and the first supports to be found are poor as well.

# %%
for name, columns in (("promising first", order), ("reversed", order[::-1])):
    print(f"{name}: {branch(data, [], columns, math.inf)[1]} nodes")

# %% [markdown]
# ## 2. A good first answer
#
# Little, in the good order, whose first dive already finds a good support. Most nodes go to proving
# that the rest are worse, and no first answer spares those.

# %%
value = cvxcard.solve(problem_of(data)).value
print(f"With auto's value: {branch(data, [], order, value)[1]} nodes")

# %% [markdown]
# ## 3. Refining
#
# The search goes on from each method's answer, so the differences between the methods vanish.

# %%
problem = problem_of(datasets.compressed_sensing(12, n, seed=3))
print(cvxcard.compare(problem, ["l1", "rp", "pd", "palm", "exact"], refine=True))

# %% [markdown]
# ## 4. Ten in five hundred

# %%
supports = math.comb(500, 10)
print(f"{supports:.1e} supports, or {supports * 1e-6 / (365.25 * 86400):.1e} years")
