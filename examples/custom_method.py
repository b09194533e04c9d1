"""A method of your own.

Iterative hard thresholding takes five lines, and then runs beside the built-in methods.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

import cvxcard


def hard_thresholding(task):
    x, step = task.start, 1 / task.lipschitz
    for _ in range(100):
        x = task.project(x - step * task.gradient(x), step)
        yield x


matrix, response, _ = cvxcard.datasets.subset_regression(30, 8, rows=40)
x = cp.Variable(30)
problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [cvxcard.card(x) <= 5])
comparison = cvxcard.compare(problem, [hard_thresholding, "palm", "auto"])
print(comparison)
cvxcard.plot.convergence(comparison["hard_thresholding"])
plt.show()
