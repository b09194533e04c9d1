# %% [markdown]
# # Solutions: three reformulations

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card
from cvxcard.algorithms import DC, RP

Q, centre = np.array([[1.0, 0.3], [0.3, 1.0]]), np.array([1.5, 1.0])
x = cp.Variable(2, name="x")
problem = cp.Problem(cp.Minimize(cp.quad_form(x - centre, Q)), [card(x) <= 1])

# %% [markdown]
# ## 1. The least penalty
#
# The optimum is $(1.8, 0)$, where the cost's slope in $x_2$ is $2 (0.3 \cdot 0.3 - 1) = -1.82$. The
# penalty $\mu |x_2|$ can cancel any slope up to $\mu$, so $x_2 = 0$ just when $\mu \ge 1.82$. That
# is why a finite penalty is exact.

# %%
for mu in (1.7, 1.8, 1.83, 1.9):
    x.value = centre
    RP().subproblem(problem, penalty=mu).solve(solver=cp.CLARABEL)
    print(f"mu = {mu}: x = {x.value.round(4) + 0}")

# %% [markdown]
# ## 2. A steeper second axis
#
# The best point on the first axis now costs $4 - 0.09 = 3.91$, and that on the second $2.25 (1 -
# 0.09 / 4) = 2.20$. From the centre RP and PD keep the larger entry, whatever it costs to drop the
# other, and so take the wrong axis. PD's second start, at zero, is spared that.

# %%
steeper = cp.Problem(cp.Minimize(cp.quad_form(x - centre, Q + np.diag([0, 3]))), [card(x) <= 1])
x.value = centre
print(cvxcard.compare(steeper, ["rp", "pd", "exact"], warm_start=True))
print(cvxcard.compare(steeper, ["pd"]))

# %% [markdown]
# ## 3. DC's subproblem
#
# At $(1, 0)$ the first entry is beyond $t$, so it counts as $w_1 = (|x_1| - x_1 + t) / t$. That is
# 1 for $x_1 \ge 0$, and more for $x_1 < 0$. The second counts as $|x_2| / t$. The limit $w_1 + w_2
# \le 1$ leaves only the ray $x_1 \ge 0$, $x_2 = 0$. The inequalities $w_i \le 1$ follow from it, so
# `valid_inequalities` changes nothing here. It matters only when $K \ge 2$.

# %%
for valid in (True, False):
    x.value = np.array([1.0, 0.0])
    step = DC(valid_inequalities=valid).subproblem(problem, t=0.3)
    step.solve(solver=cp.CLARABEL)
    print(step, x.value.round(4) + 0, sep="\n")

x1, x2 = np.meshgrid(np.arange(-100, 251) / 100, np.arange(-100, 101) / 100)
allowed = (np.abs(x1) - x1 + 0.3 + np.abs(x2)) / 0.3 <= 1 + 1e-9
_, ax = plt.subplots()
ax.plot(x1[allowed], x2[allowed], linewidth=4)
ax.set(title="The feasible set of DC's subproblem at (1, 0)", xlim=(-1, 2.5), ylim=(-1, 1))
plt.show()
