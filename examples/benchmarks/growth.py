"""How time and memory grow with n, and what a new process pays. Each row is a process of its own.

python examples/benchmarks/growth.py          on Linux or macOS
"""

import os
import subprocess
import sys
import tempfile
from statistics import median

PRELUDE = """
import time
started = time.perf_counter()
import cvxpy as cp
imported = time.perf_counter() - started
import resource, sys
import numpy as np
import cvxcard

def peak():
    units = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units

def portfolio(n, k):
    market, w = cvxcard.datasets.factor_market(n, 20), cp.Variable(n, nonneg=True)
    risk = cp.sum_squares(market.loadings.T @ w) + cp.sum_squares(cp.multiply(market.specific, w))
    target = market.mean.mean() + 0.2 * (market.mean.max() - market.mean.mean())
    constraints = [cp.sum(w) == 1, market.mean @ w >= target, cvxcard.card(w) <= k]
    return cp.Problem(cp.Minimize(risk), constraints)

cvxcard.solve(portfolio(100, 5))
"""

START_UP = "print(time.perf_counter() - started, imported)"

FACTOR_MODEL = """
problem, before = portfolio({n}, 50), peak()
print(cvxcard.solve(problem).seconds, peak() - before, peak())
"""

LEAST_SQUARES = """
rng = np.random.default_rng(0)
matrix, x = rng.standard_normal((1000, 50_000)), cp.Variable(50_000)
response = matrix[:, :20].sum(axis=1) + rng.standard_normal(1000)
cost = cp.sum_squares(matrix @ x - response)
result = cvxcard.solve(cp.Problem(cp.Minimize(cost), [cvxcard.card(x) <= 20]))
print(result.seconds, peak() / (matrix.nbytes / 1e6))
"""


def measure(code, **environment):
    command = [sys.executable, "-c", PRELUDE + code]
    return map(float, subprocess.check_output(command, env=os.environ | environment).split())


first, later = [], []
for _ in range(5):
    with tempfile.TemporaryDirectory() as cache:
        for times in (first, later):
            times.append(tuple(measure(START_UP, NUMBA_CACHE_DIR=cache)))
for name, times in (("first process, compiling", first), ("later process", later)):
    total, imported = map(median, zip(*times, strict=True))
    print(f"{name}: {total:.2f} s with the imports, {total / imported:.1f} times import cvxpy")

rows = {n: tuple(measure(FACTOR_MODEL.format(n=n))) for n in (3000, 30_000)}
for n, (seconds, added, whole) in rows.items():
    print(f"factor model, n = {n}: {seconds:.2f} s, {whole:.0f} MB, {added:.0f} for the solve")
time_growth, _, memory_growth = (
    big / max(small, 1e-9) for small, big in zip(*rows.values(), strict=True)
)
print(f"growth: time {time_growth:.1f} times, the process's memory {memory_growth:.1f} times")

seconds, share = measure(LEAST_SQUARES)
print(f"least squares, 1000 x 50000: {seconds:.1f} s, {share:.1f} times the matrix's memory in all")
