# %% [markdown]
# # Three reformulations, drawn in two dimensions
#
# In the plane, `card(x) <= 1` means "on one of the two axes". RP, DC and PD each replace that cross
# by something continuous, and then solve a sequence of convex problems. We draw each replacement
# and take the steps by hand. The names stand for "reformulated problem", "difference of convex
# functions" and "penalty decomposition".

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card
from cvxcard.algorithms import DC, PD, RP

Q, centre = np.array([[1.0, 0.3], [0.3, 1.0]]), np.array([1.5, 1.0])
x = cp.Variable(2, name="x")
problem = cp.Problem(cp.Minimize(cp.quad_form(x - centre, Q)), [card(x) <= 1])
optimum = cvxcard.solve(problem, algorithm="exact")[x]
print("The optimum is", optimum)

x1, x2 = np.meshgrid(np.linspace(-1, 2.5, 281), np.linspace(-1, 2.5, 281))
offset = np.stack([x1, x2], axis=-1) - centre
cost = np.sum(offset @ Q * offset, axis=-1)


def draw(ax, surface, title, points):
    """The contours of a function, the cross, the optimum, and a path of iterates."""
    ax.contour(x1, x2, np.sqrt(surface - surface.min()), 14, colors="0.7", linewidths=0.8)
    ax.axhline(0, color="black")
    ax.axvline(0, color="black")
    ax.plot(*optimum, "*", color="gold", markeredgecolor="black", markersize=16, label="optimum")
    ax.plot(*points[0], "s", color="C0", markersize=9, label="start")
    ax.plot(*np.transpose(points), "o-", color="C3", markersize=4, label="iterates")
    ax.legend(loc="upper right", fontsize="small")
    ax.set(title=title, aspect="equal", xlabel="$x_1$", ylabel="$x_2$")


def steps(start, subproblems):
    """Build each subproblem at the last iterate, and solve it for the next."""
    x.value = np.array(start, float)
    points = [x.value]
    for build in subproblems:
        build().solve(solver=cp.CLARABEL)
        points.append(x.value)
    return points


# %% [markdown]
# ## RP: penalise all but the largest entry
#
# Jiang, Wu and Hu add $\mu \min(|x_1|, |x_2|)$ to the cost. With the largest entry fixed, this is a
# convex $\ell_1$ penalty on the other. The subproblem is an ordinary CVXPY problem:

# %%
x.value = centre
print(RP().subproblem(problem, penalty=0.5))

_, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
penalties = [0.5, 1.0, 2.0]
points = steps(centre, [lambda mu=mu: RP().subproblem(problem, penalty=mu) for mu in penalties])
for done, (ax, mu) in enumerate(zip(panels, penalties, strict=True), 1):
    penalised = cost + mu * np.minimum(abs(x1), abs(x2))
    draw(ax, penalised, rf"RP, $\mu$ = {mu}", points[: done + 1])
plt.show()

# %% [markdown]
# The penalty has a kink on the axes, so a finite $\mu$ puts the iterate exactly on one.
#
# ## DC: count small entries in part
#
# Zheng, Sun, Li and Sun count each entry as $\min(1, |x_i| / t)$. The feasible set becomes the
# cross and a diamond of radius $t$. Each subproblem keeps a convex part of it around the iterate.
# The start must lie in the set: twice we take the origin, and once a point on the upright arm.

# %%
_, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for ax, t, start in zip(panels, [1.0, 0.3, 0.3], [(0, 0), (0, 0), (0, 0.5)], strict=True):
    points = steps(start, [lambda t=t: DC().subproblem(problem, t=t)] * 4)
    ax.fill([t, 0, -t, 0], [0, t, 0, -t], color="C0", alpha=0.25)
    draw(ax, cost, f"DC, t = {t}, from {start}", points)
plt.show()

# %% [markdown]
# A large $t$ leaves the iterate between the axes, to be rounded. A smaller one stops it at a corner
# of the diamond, which names the support. Once on an arm, it slides along that arm and stays there.
#
# ## PD: pull toward a sparse copy
#
# Lu and Zhang keep a copy $y$ on the cross, and add $\frac{\rho}{2} \|x - y\|^2$. The best $y$ is
# the projection of $x$, so the penalty is $\frac{\rho}{2} \min(x_1^2, x_2^2)$.

# %%
_, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
penalties = [1.0, 4.0, 16.0]
points = steps(centre, [lambda rho=rho: PD().subproblem(problem, penalty=rho) for rho in penalties])
for done, (ax, rho) in enumerate(zip(panels, penalties, strict=True), 1):
    penalised = cost + rho / 2 * np.minimum(x1**2, x2**2)
    draw(ax, penalised, rf"PD, $\rho$ = {rho}", points[: done + 1])
plt.show()

# %% [markdown]
# This penalty is smooth across the axes, so $x$ reaches one only as $\rho \to \infty$. cvxcard ends
# every method in the same way: it fixes the support and solves the convex problem on it.
#
# ## All three are local
#
# Under a large penalty each axis has a valley. Start in the wrong one, and the method stays there.

# %%
for start in ([1.5, 0.0], [0.0, 1.5]):
    x.value = np.array(start)
    methods = [RP(penalty=4.0), DC(t=0.3), PD(penalty=16.0), "exact"]
    print(f"From {start}:", cvxcard.compare(problem, methods, warm_start=True), sep="\n")

# %% [markdown]
# ## Exercises
#
# 1. Find the least $\mu$ at which RP's subproblem at the centre has $x_2 = 0$. Compare it with the
#    slope of the cost in $x_2$ at the optimum.
# 2. Set `Q[1, 1] = 4`. Which axis is best now, and which do RP and PD take from the centre?
# 3. Print DC's subproblem at $(1, 0)$ for $t = 0.3$, and draw its feasible set. Then try
#    `DC(valid_inequalities=False)`.
