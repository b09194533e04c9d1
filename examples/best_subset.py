"""Best subset regression.

A sweep proves the best subset of each size. Held-out data then choose the size.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card

rng = np.random.default_rng(0)
features, truth = rng.normal(size=(400, 30)), np.zeros(30)
truth[[2, 7, 11, 19, 23]] = [1.0, -0.8, 0.6, 0.5, -0.4]
response = features @ truth + rng.normal(size=400)
train, test = slice(0, 250), slice(250, None)

beta, k = cp.Variable(30), cp.Parameter(name="k")
residual = features[train] @ beta - response[train]
problem = cp.Problem(cp.Minimize(cp.sum_squares(residual)), [card(beta) <= k])
path = cvxcard.sweep(problem, {k: range(1, 11)}, algorithm="exact")

errors = [np.mean((features[test] @ result[beta] - response[test]) ** 2) for result in path]
for setting, result, error in zip(path.settings, path, errors, strict=True):
    print(f"k = {setting['k']:2}  {result.status}  held-out error {error:.3f}")
print("chosen:", path[int(np.argmin(errors))].support(beta), " true:", np.flatnonzero(truth))

_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(range(1, 11), [result.value / 250 for result in path], "o-", label="training data")
ax.plot(range(1, 11), errors, "o-", label="held-out data")
ax.set(xlabel="features", ylabel="mean squared error")
ax.legend()
plt.show()
