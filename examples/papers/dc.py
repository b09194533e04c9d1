"""Zheng, Sun, Li and Sun: example 2, then section 4's comparison with the l1 baseline and PD.

python examples/papers/dc.py            generated data
python examples/papers/dc.py FOLDER     with the portfolio of OR-Library's port4.txt
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets
from cvxcard.algorithms import DC, L1

x = cp.Variable(3)
cost = cp.quad_form(x, np.array([[1, -2, -3], [-2, 5, 4], [-3, 4, 17]])) + x[2]
example = cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1, card(x) <= 2])
for number in (1, 2):
    x.value = np.zeros(3)
    method = DC.paper(t=0.01, runs=1, valid_inequalities=number == 2)
    value = example.solve(method="card", algorithm=method, warm_start=True)
    print(f"Example 2, algorithm {number}: q = {value:.5f} at {x.value.round(4)}")


def portfolio(mean, cov, k):
    w = cp.Variable(len(mean), nonneg=True)
    constraints = [cp.sum(w) == 1, w <= 0.4, mean @ w >= mean.mean(), card(w) <= k]
    return cp.Problem(cp.Minimize(cp.quad_form(w, cov)), constraints)


def least_squares(matrix, response, k):
    x = cp.Variable(matrix.shape[1], bounds=[-100, 100])
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= k])


folder = Path(sys.argv[1]) if len(sys.argv) > 1 else None
market = datasets.read_port(folder / "port4.txt") if folder else datasets.factor_market(50)
problems = {
    "portfolio": portfolio(market.mean, market.cov, 5),
    "subset selection": least_squares(*datasets.subset_regression(40, 20)[:2], 10),
    "sensing, set 1": least_squares(*datasets.compressed_sensing(24, 48, orthonormal=True), 8),
    "sensing, set 2": least_squares(*datasets.compressed_sensing(24, 48), 8),
}
methods = {
    "l1 (paper)": L1.paper(),
    "dc (paper)": DC.paper(),
    "dc": "dc",
    "pd": "pd",
    "auto": "auto",
}

print(f"\n{'cost':18}" + "".join(f"{name:>12}" for name in methods))
for name, problem in problems.items():
    values = [cvxcard.solve(problem, algorithm=method).value for method in methods.values()]
    print(f"{name:18}" + "".join(f"{value:12.5g}" for value in values))
