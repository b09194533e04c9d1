"""Jiang, Wu and Hu, tables 1 to 3: their method against the lp and exp baselines.

python examples/papers/rp.py            an instance generated like Frangioni and Gentile's
python examples/papers/rp.py FOLDER     OR-Library's port1.txt to port5.txt
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets
from cvxcard.algorithms import RP


def generated(n):
    """A diagonally dominant covariance, with variances in the hundreds or thousands."""
    rng = np.random.default_rng(0)
    upper = np.triu(rng.uniform(1, 10, (n, n)), 1)
    return rng.uniform(0.002, 0.01, n), upper + upper.T + np.diag(rng.uniform(4 * n, 60 * n, n))


markets = {"generated": generated(60)}
if len(sys.argv) > 1:
    markets = {
        f"port{i}": datasets.read_port(Path(sys.argv[1], f"port{i}.txt")) for i in range(1, 6)
    }
methods = {"rp (paper)": RP.paper(), "rp": "rp", "lp": "lp", "exp": "exp", "auto": "auto"}

print(f"{'variance':16}" + "".join(f"{name:>12}" for name in methods))
for name, (mean, cov) in markets.items():
    w = cp.Variable(len(mean), nonneg=True)
    for k in (5, 10, 20):
        constraints = [cp.sum(w) == 1, w <= 0.4, mean @ w >= mean.mean(), card(w) <= k]
        problem = cp.Problem(cp.Minimize(cp.quad_form(w, cov)), constraints)
        values = [cvxcard.solve(problem, algorithm=method).value for method in methods.values()]
        print(f"{name:10}K = {k:<2}" + "".join(f"{value:12.5g}" for value in values))
