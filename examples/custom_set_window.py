"""A nonconvex set of your own.

All the nonzeros must lie in one window of adjacent entries.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from cvxcard import datasets, sets, within


class Window(sets.Set):
    convex = False

    def __init__(self, width):
        self.width = width

    def project(self, x):
        first = np.argmax(np.convolve(x**2, np.ones(self.width), "valid"))
        place = np.arange(len(x)) - first
        return np.where((place >= 0) & (place < self.width), x, 0.0)


sets.check(Window(5), 40)
matrix, noise = datasets.compressed_sensing(25, 40)
response = matrix[:, 17:22] @ [1, 2, 3, 2, 1] + noise
x = cp.Variable(40)
problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [within(x, Window(5))])
for algorithm in ("auto", "palm", "pd"):
    residual = problem.solve(method="card", algorithm=algorithm)
    print(f"{algorithm:5} residual {residual:.3f} with entries {np.flatnonzero(x.value)}")

problem.solve(method="card")
plt.bar(range(40), x.value, label="fit")
plt.plot(range(17, 22), [1, 2, 3, 2, 1], "k_", label="truth")
plt.xlabel("entry")
plt.legend()
plt.show()
