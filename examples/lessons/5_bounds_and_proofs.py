# %% [markdown]
# # Bounds and proofs
#
# A search gives a value that the optimum is no worse than. A *bound* is a value that it is no
# better than, and a proof is a bound that meets the value. This lesson computes three bounds by
# hand, each tighter than the last, and shows what they are worth.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets

n, k, ridge = 30, 4, 20.0
matrix, response, _ = datasets.subset_regression(n, 10, rows=40)
x = cp.Variable(n, name="x")
misfit = cp.sum_squares(matrix @ x - response)
problem = cp.Problem(cp.Minimize(misfit + ridge * cp.sum_squares(x)), [card(x) <= k])
optimum = cvxcard.solve(problem, algorithm="exact").value
largest = np.abs(x.value).max()
print(f"The optimum is {optimum:.2f}, and its largest entry {largest:.2f}.")

# %% [markdown]
# ## Drop the limit
#
# A *relaxation* allows more points, so its optimum is a bound. The simplest one forgets the limit.

# %%
plain = cp.Problem(problem.objective).solve(solver=cp.CLARABEL)
print(f"Without the limit: {plain:.2f}")

# %% [markdown]
# ## Big M
#
# Give each entry a switch $z_i \in \{0, 1\}$, with $|x_i| \le M z_i$ and $\sum_i z_i \le K$.
# Letting $z_i$ range over $[0, 1]$ leaves $\|x\|_1 \le M K$. A large $M$ says nothing. A small one
# cuts off the optimum, and the "bound" is then false. The right $M$ is known only once the problem
# is solved.

# %%
z = cp.Variable(n, bounds=[0, 1])
switches, big = [cp.sum(z) <= k], cp.Parameter(nonneg=True)
big_m = cp.Problem(problem.objective, [cp.abs(x) <= big * z, *switches])
sizes, bounds = np.geomspace(0.1, 5, 20), []
for big.value in sizes:
    bounds.append(big_m.solve(solver=cp.CLARABEL))

# %% [markdown]
# ## The perspective
#
# Write $x_i^2 / z_i$ for $x_i^2$ in the ridge term. At $z_i = 1$ nothing changes, and at $z_i = 0$
# it forces $x_i = 0$. In between it charges more for an entry that is only partly switched on. The
# function is convex, and there is no $M$ to choose. For a solver, $s_i \ge x_i^2 / z_i$ is the
# second-order cone $\|(2 x_i, s_i - z_i)\| \le s_i + z_i$.

# %%
s = cp.Variable(n)
cones = [cp.SOC(s + z, cp.vstack([2 * x, s - z]))]


def perspective_bound(weight):
    relaxed = cp.Problem(cp.Minimize(misfit + weight * cp.sum(s)), switches + cones)
    return relaxed.solve(solver=cp.CLARABEL)


perspective = perspective_bound(ridge)
print(f"Perspective: {perspective:.2f}")

_, ax = plt.subplots()
ax.semilogx(sizes, bounds, "o-", markersize=3, label="big M")
ax.axhline(optimum, color="C3", label="the optimum")
ax.axhline(perspective, color="C2", linestyle="--", label="perspective")
ax.axhline(plain, color="0.5", linestyle=":", label="no limit")
ax.axvspan(sizes[0], largest, color="C3", alpha=0.1, label="M cuts off the optimum")
ax.set(xlabel="M", ylabel="Value of the relaxation")
ax.legend()
plt.show()

# %% [markdown]
# ## The ridge decides
#
# The perspective works only through the ridge term. The more of the cost lies there, the nearer the
# bound comes to the optimum.

# %%
for weight in (0.2, 2.0, 20.0, 200.0):
    ridged = cp.Problem(cp.Minimize(misfit + weight * cp.sum_squares(x)), [card(x) <= k])
    best = cvxcard.solve(ridged, algorithm="exact").value
    print(f"ridge {weight:5}: the bound is {1 - perspective_bound(weight) / best:5.1%} too low")

# %% [markdown]
# ## From a bound to a proof
#
# What is left of the gap is closed by branching, as in the last lesson: fix one switch each way,
# and bound both halves. `exact` does that. Every result carries its bound, and the status is
# `optimal` only if the gap is within the option `gap`. The papers' methods prove nothing, and carry
# the bound without the limit.

# %%
print(cvxcard.compare(problem, ["palm", "auto", "exact"]))

# %% [markdown]
# The papers do prove that their methods end at points that meet certain conditions. Those are
# conditions for a *local* minimum. The best point on any support meets them, however poor it is.

# %%
poor = cp.Problem(problem.objective, [x[k:] == 0]).solve(solver=cp.CLARABEL)
x.value = np.where(np.arange(n) < k, x.value, 0.0)
print(f"On the first {k} entries the value is {poor:.2f}.")
print(cvxcard.optimality(problem))

# %% [markdown]
# ## Exercises
#
# 1. Above which $M$ is the big-M bound no better than dropping the limit? Find it from the solution
#    without the limit.
# 2. Take the switch that is nearest to one half in the perspective relaxation. Fix it to 0 and then
#    to 1. Which of the two values is a bound on the whole problem?
