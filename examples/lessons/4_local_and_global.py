# %% [markdown]
# # Local against global
#
# Once the support is chosen, the problem is convex. So all the difficulty lies in a finite choice:
# which $K$ of the $n$ entries? We take a problem small enough to try every support, and see what
# "locally optimal" is worth and how a proof avoids trying them all.

# %%
import itertools
import math

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets

n, k = 24, 4
matrix, response = datasets.compressed_sensing(12, n, seed=3)
x = cp.Variable(n)
problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= k])

# %% [markdown]
# ## Every support is a local minimum
#
# Take the best point on any support, with $K$ nonzeros. Every feasible point near it has the same
# support, so it is a local minimum. A proof that a method reaches a local minimum says little.

# %%
costs = {
    frozenset(support): np.linalg.lstsq(matrix[:, support], response, rcond=None)[1][0]
    for support in itertools.combinations(range(n), k)
}
optimum = min(costs.values())
print(f"{len(costs)} local minima, from {optimum:.3f} to {max(costs.values()):.3f}")

# %% [markdown]
# ## A wider neighbourhood
#
# Call two supports neighbours if they differ by one swap. Few supports beat all their neighbours.
# Descend from random starts, and count where the descents end.


# %%
def descend(support):
    swaps = [support - {out} | {new} for out in support for new in set(range(n)) - support]
    best = min(swaps, key=costs.get)
    return descend(best) if costs[best] < costs[support] else support


rng = np.random.default_rng(0)
ends = [descend(frozenset(rng.choice(n, k, replace=False).tolist())) for _ in range(300)]
for end in sorted(set(ends), key=costs.get):
    print(f"{sorted(end)!s:18} cost {costs[end]:.3f}, from {ends.count(end) / 300:4.0%} of starts")

# %% [markdown]
# One descent can fail, but the best of several seldom does. That is the idea of `auto`: swap,
# perturb and restart. The papers' methods follow a continuous path, and stop where it ends.

# %%
results = cvxcard.compare(problem)
print(results)

ranked = np.sort(list(costs.values()))
found = {}
for name, result in results.items():
    rank = int(np.searchsorted(ranked, result.value * (1 - 1e-6))) + 1
    found.setdefault(rank, []).append(name)

_, ax = plt.subplots()
ax.semilogx(np.arange(1, len(ranked) + 1), ranked, color="0.6", label="all supports")
for rank, names in sorted(found.items()):
    ax.plot(rank, ranked[rank - 1], "o", label=", ".join(names))
ax.set(xlabel="Rank of the support", ylabel="Cost")
ax.legend()
plt.show()

# %% [markdown]
# ## Finding is not proving
#
# A result is `optimal` only when a bound meets its value; otherwise it is `feasible`, even if it is
# the best. The simplest bound drops the limit. Here that is useless, for 24 columns fit 12 numbers
# exactly.
#
# Branch and bound splits the supports into families, and discards each family whose bound is above
# the best value so far. The bound below is the fit with every column that is still allowed.


# %%
def branch(data, chosen, undecided, best):
    """Search the supports with all of `chosen` and some of `undecided`: (best cost, nodes)."""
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


for rows in (12, 60):
    data = datasets.compressed_sensing(rows, n, seed=3)
    order = np.argsort(-abs(data.matrix.T @ data.response)).tolist()  # the promising columns first
    value, nodes = branch(data, [], order, math.inf)
    print(f"{rows} rows: {value:.3f} is proven in {nodes} nodes, of {math.comb(n, k)} supports")

# %% [markdown]
# With 12 rows the bound stays at zero until few columns are left, and saves little. With 60 it
# bites at once. The time of a proof depends on the bound much more than on the number of supports.
#
# ## Exercises
#
# 1. Reverse `order`. How many nodes now, and why?
# 2. Pass `auto`'s value as the first `best`. How much does a good first answer save?
# 3. Give `cvxcard.compare` the option `refine=True`, which follows each method with the search.
# 4. How many supports has a portfolio of 10 in 500 assets? At a microsecond each, how long is that?
