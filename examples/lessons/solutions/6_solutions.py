# %% [markdown]
# # Solutions: your own set, and your own method

# %%
import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets, sets, within

matrix, response = datasets.compressed_sensing(14, 12, seed=2)
x = cp.Variable(12)
cost = cp.Minimize(cp.sum_squares(matrix @ x - response))

# %% [markdown]
# ## 1. Signs
#
# The bound is now the best point of the box, in place of the best point of all. It rises only if
# the box binds, and here it stays far below the value: the best real entries are small, and the box
# allows those. With a response ten times as large, the hull does much more.


# %%
class Signs(sets.Set):
    convex = False

    def project(self, x):
        return np.where(x < 0, -1.0, 1.0)


class SignsWithHull(Signs):
    def hull(self, x):
        return [cp.abs(x) <= 1]


sets.check(SignsWithHull(), 12)
for factor in (1, 10):
    scaled = cp.Minimize(cp.sum_squares(matrix @ x - factor * response))
    for signs in (Signs(), SignsWithHull()):
        result = cvxcard.solve(cp.Problem(scaled, [within(x, signs)]))
        print(f"response times {factor:2}, {signs!r:16} {result.value:7.2f} >= {result.bound:.2f}")

# %% [markdown]
# ## 2. Forward selection
#
# `task.solve` looks only at which entries are nonzero, so a one in each chosen place will do.


# %%
def forward_selection(task):
    x, chosen = 0 * task.start, 0 * task.start
    for _ in range(4):
        chosen[np.argmax(np.abs(task.gradient(x)) * (chosen == 0))] = 1.0
        x = task.solve(chosen)
        yield x


print(cvxcard.compare(cp.Problem(cost, [card(x) <= 4]), [forward_selection, "exact"]))
