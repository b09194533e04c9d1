"""A sweep of 50 returns by 4 limits against 200 separate solves.

python examples/benchmarks/frontier.py [PORT_FILE]
"""

import itertools
import sys
import time

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets

market = datasets.read_port(sys.argv[1]) if len(sys.argv) > 1 else datasets.factor_market(225)
w, target, k = cp.Variable(len(market.mean), nonneg=True), cp.Parameter(), cp.Parameter()
problem = cp.Problem(
    cp.Minimize(cp.quad_form(w, market.cov)),
    [cp.sum(w) == 1, market.mean @ w >= target, card(w) <= k],
)
grid = {target: np.linspace(market.mean.mean(), market.mean.max(), 51)[:-1], k: [2, 3, 5, 10]}


def separately():
    return [
        problem.solve(method="card") for target.value, k.value in itertools.product(*grid.values())
    ]


def swept():
    return [result.value for result in cvxcard.sweep(problem, grid, progress=False)]


def fastest(call):
    """The values, and the least of three timings: the first one also loads the kernels."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        values = call()
        times.append(time.perf_counter() - started)
    return np.array(values), min(times)


(alone, alone_time), (together, together_time) = fastest(separately), fastest(swept)
print(f"separate solves: {alone_time:.2f} s")
print(f"sweep: {together_time:.2f} s, {together_time / alone_time:.2f} of that")
print(f"points that are worse in the sweep: {np.sum(together > alone * (1 + 1e-9))}")
print(f"points that are better in the sweep: {np.sum(together < alone * (1 - 1e-9))}")
