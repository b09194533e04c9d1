# %% [markdown]
# # Your own set, and your own method
#
# A set is a projection, and a method is a loop. This lesson writes one of each, tests them, and
# measures them against what is built in.

# %%
import itertools

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets, plot, sets, within

matrix, response = datasets.compressed_sensing(14, 12, seed=2)
x = cp.Variable(12)
cost = cp.Minimize(cp.sum_squares(matrix @ x - response))

# %% [markdown]
# ## A set
#
# Some hardware is fast on vectors that have at most two nonzeros in each block of four. The nearest
# such vector keeps two entries of each block. Here is a first attempt, and what `sets.check` says.


# %%
class FirstAttempt(sets.Set):
    convex = False

    def project(self, x):
        blocks = x.reshape(-1, 4)
        ranks = np.argsort(np.argsort(np.where(blocks == 0, -np.inf, blocks)))
        return np.where(ranks >= 2, blocks, 0.0).ravel()


try:
    sets.check(FirstAttempt(), 4)
except cvxcard.ModelError as error:
    print(error)

# %% [markdown]
# It keeps the largest entries, where it should keep the largest *magnitudes*. Once that is mended,
# the set goes into a model, and enumeration confirms the answer.


# %%
class TwoOfFour(sets.Set):
    convex = False

    def project(self, x):
        blocks = x.reshape(-1, 4)
        return np.where(np.argsort(np.argsort(np.abs(blocks))) >= 2, blocks, 0.0).ravel()


sets.check(TwoOfFour(), 12)
blocked = cp.Problem(cost, [within(x, TwoOfFour())])
print(cvxcard.solve(blocked), np.flatnonzero(x.value))

pairs = [list(itertools.combinations(range(first, first + 4), 2)) for first in (0, 4, 8)]
fits = [np.linalg.lstsq(matrix[:, np.ravel(s)], response, None) for s in itertools.product(*pairs)]
print(f"The best of all {len(fits)} patterns: {min(fit[1][0] for fit in fits):.6g}")

# %% [markdown]
# The status is `feasible`, although the value is the optimum: a projection adds nothing to the
# bound.
#
# ## A method
#
# A method is a function that is given a `cvxcard.Task`, and yields its iterates. `task.project`
# projects onto whatever rules and sets the problem has, so one loop serves them all. cvxcard keeps
# the history, solves the convex problem on the last support, and checks the point.


# %%
def hard_thresholding(task):
    x, step = task.start, 1 / task.lipschitz
    for _ in range(40):
        x = task.project(x - step * task.gradient(x))
        yield x


# %% [markdown]
# Its short steps seldom let a new entry in. A second method takes long steps, and can afford them
# because it solves on each support that it meets. `task.solve` also keeps the best point so far.


# %%
def long_steps(task):
    x = task.solve(task.start)
    for _ in range(40):
        step = task.rng.uniform(1, 30) / task.lipschitz
        x = task.solve(task.project(x - step * task.gradient(x)))
        yield x


limited = cp.Problem(cost, [card(x) <= 4])
_, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, problem, title in zip(panels, (blocked, limited), ("2 of 4", "K = 4"), strict=True):
    results = cvxcard.compare(problem, [hard_thresholding, long_steps, "auto"])
    print(title, results, sep="\n")
    for name in ("hard_thresholding", "long_steps"):
        plot.convergence(results[name], ax=ax)
    ax.set(title=title)
plt.show()

# %% [markdown]
# ## One problem is no evidence
#
# Judge a method on many problems, against the optimum. A Parameter and `sweep` make that short.

# %%
goal = cp.Parameter(14, name="goal")
family = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - goal)), [card(x) <= 4])
goals = {goal: list(np.random.default_rng(0).normal(size=(12, 14)))}
best = np.array([result.value for result in cvxcard.sweep(family, goals, algorithm="exact")])
for method in (hard_thresholding, long_steps):
    values = np.array([result.value for result in cvxcard.sweep(family, goals, algorithm=method)])
    hits, excess = np.sum(values <= best * (1 + 1e-6)), np.mean(values / best - 1)
    print(f"{method.__name__:18} {hits:2} of 12 optimal, {excess:.1%} high on average")

# %% [markdown]
# ## Exercises
#
# 1. Write the set of vectors whose entries are each -1 or 1, and solve over it. Then give it a
#    `hull`, the box $|x_i| \le 1$. What happens to the bound?
# 2. Write forward selection as a method: add the entry with the steepest gradient, call
#    `task.solve`, and repeat four times. Compare it on `limited`.
