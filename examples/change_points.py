"""Change points.

Fit a step function with three jumps to a noisy signal, by counting its nonzero differences.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card

levels = np.repeat([0.0, 2.0, -1.0, 1.0], [30, 20, 35, 15])
signal = levels + np.random.default_rng(0).normal(0, 0.5, 100)

x = cp.Variable(100)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), [card(cp.diff(x)) <= 3])
result = cvxcard.solve(problem)
print("new levels begin at", result.support(cp.diff(x)) + 1)

_, ax = plt.subplots()
ax.plot(signal, ".", color="0.6", label="signal")
ax.step(range(100), x.value, where="mid", label="three jumps")
ax.legend()
plt.show()
