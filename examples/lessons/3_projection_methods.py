# %% [markdown]
# # Projection methods
#
# A projection method needs no solver: it takes a gradient step, and moves to the nearest feasible
# point. This lesson builds one from the projections in `cvxcard.sets`, finds its two weaknesses,
# and shows how PALM and PSPG meet them.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets, plot, sets
from cvxcard.algorithms import PALM

# %% [markdown]
# ## Two projections
#
# Onto the simplex: lower all entries by the same amount, and clip at zero. Onto the vectors with
# $K$ nonzeros: keep the $K$ largest. The second set is not convex, yet its projection is as cheap.

# %%
point = np.array([0.9, -0.2, 0.5, 0.3])
print("simplex:   ", sets.CappedSimplex().project(point))
print("two sparse:", sets.SparseBox(2).project(point))

# %% [markdown]
# ## Projected gradient
#
# For least squares with `card(x) <= K`, this loop is known as iterative hard thresholding. With the
# step $1 / L$ the cost never rises. But an entry gets in only if one step makes it larger than an
# entry that is there, so the loop soon sticks, at a point that depends on the start.

# %%
matrix, response = datasets.compressed_sensing(20, 40)
sparse, step = sets.SparseBox(4), 1 / np.linalg.norm(matrix, 2) ** 2
rng = np.random.default_rng(0)

_, ax = plt.subplots()
for _ in range(12):
    point, costs = sparse.project(rng.normal(0, 0.3, 40)), []
    for _ in range(80):
        point = sparse.project(point - step * matrix.T @ (matrix @ point - response))
        costs.append(np.sum((matrix @ point - response) ** 2))
    ax.plot(costs, color="C0", linewidth=1)

x = cp.Variable(40)
fit = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= 4])
ax.axhline(cvxcard.solve(fit, algorithm="exact").value, color="C3", label="the optimum")
ax.set(title="Hard thresholding from 12 starts", xlabel="Step", ylabel="Cost", yscale="log")
ax.legend()
plt.show()

# %% [markdown]
# ## Intersections
#
# The second weakness: a real model has several constraints. Projecting onto convex sets in turn
# leads to a point of their intersection, but not to the nearest. Dykstra's algorithm remembers
# what each projection took away, and adds it back before the next. That gives the nearest point.

# %%
disc, below = sets.Ball(1.0), sets.HalfSpace([0.0, 1.0], 0.2)
start = np.array([1.2, 1.4])


def cycle(remember):
    points, removed = [start], np.zeros((2, 2))
    for turn in range(40):
        shifted = points[-1] + remember * removed[turn % 2]
        points.append((disc, below)[turn % 2].project(shifted))
        removed[turn % 2] = shifted - points[-1]
    return np.array(points)


_, ax = plt.subplots()
ax.add_patch(plt.Circle((0, 0), 1, color="C0", alpha=0.2))
ax.axhspan(-1, 0.2, color="C1", alpha=0.2)
ax.plot(*cycle(remember=True).T, "o-", color="C2", markersize=3, linewidth=1, label="Dykstra")
ax.plot(*cycle(remember=False).T, "o--", color="C3", markersize=4, label="in turn")
ax.plot(*sets.Intersection(disc, below).project(start), "k*", markersize=12, label="nearest")
ax.set(aspect="equal", xlim=(-0.1, 1.6), ylim=(-0.2, 1.5))
ax.legend(loc="upper left")
plt.show()

# %% [markdown]
# ## PALM and PSPG
#
# Dykstra's algorithm needs convex sets, and the sparse set is not one. Two ways out:
#
# - **PALM** (proximal alternating linearized minimization, as Teng, Yang, Yu and Song use it) keeps
#   two copies. It projects $x$ onto the convex constraints and $y$ onto the sparse set, and adds
#   $\frac{\rho}{2} \|x - y\|^2$ to the cost.
# - **PSPG** (penalty spectral projected gradient) gives each entry a $y_i \in [0, 1]$, with
#   $\sum_i y_i \ge n - K$, and adds $\tau x^\top y$ to the cost. All its sets are convex.
#
# Both begin with a small penalty and raise it, so that the support is chosen late. The cost rises
# as the iterates are forced to be sparse. The dashed line is the value after the final solve.

# %%
market = datasets.factor_market(30, seed=1)
w = cp.Variable(30, nonneg=True)
constraints = [cp.sum(w) == 1, market.mean @ w >= 0.002, card(w) <= 4]
problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), constraints)
results = cvxcard.compare(problem, [PALM(starts=1, early_end_game=False), "pspg", "exact"])
print(results)

_, panels = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for name in ("palm", "pspg"):
    plot.convergence(results[name], ax=panels[0])
    plot.convergence(results[name], quantity="infeasibility", ax=panels[1])
plot.support(results["pspg"], ax=panels[2])
plt.show()

# %% [markdown]
# With `keep_iterates=True` the history holds the points themselves. In PSPG, $y_i = 1$ marks an
# asset as dropped. As $\tau$ grows, the weights of the marked assets go to zero.

# %%
history = cvxcard.solve(problem, algorithm="pspg", keep_iterates=True).history
_, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", sharex=True)
taus = [step.penalty for step in history]
panels[0].semilogx(taus, [step[w] for step in history])
panels[1].semilogx(taus, [step.y for step in history])
panels[0].set(xlabel=r"$\tau$", ylabel="Weights")
panels[1].set(xlabel=r"$\tau$", ylabel="$y$")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Double the step of hard thresholding, then double it again. Does it stick less? Does the cost
#    still fall at every step?
# 2. Run `PALM(starts=1, penalty=1.0)`, a very large first penalty for this cost. Draw its support.
# 3. Write a `sets.Set` whose `project` keeps the best five adjacent entries. Test it with
#    `sets.check`, and use it in place of the limit through `cvxcard.within(x, your_set)`.
