"""How time and memory grow with the data, and what a new process pays. Each row is a process.

python examples/benchmarks/growth.py          on Linux or macOS
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

PRELUDE = """
import time
started = time.perf_counter()
import cvxpy as cp
imported = time.perf_counter() - started
import resource, sys
import cvxcard, kinds

def peak():
    units = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units

def solve(cost, constraints, rules):
    return cvxcard.solve(cp.Problem(cp.Minimize(cost), constraints + rules))

solve(*kinds.least_squares(60, 100, 5))
"""
START_UP = "print(time.perf_counter() - started, imported)"
SOLVE = """
model, before = kinds.{}, peak()
print(solve(*model).seconds, peak() - before, peak())
"""
TENFOLD = [
    ("replication(3000, 100)", "replication(30_000, 1000)"),
    ("risk_cap(3000, 100)", "risk_cap(30_000, 1000)"),
    ("logistic(1000, 1000, 10)", "logistic(10_000, 1000, 10)"),
    ("logistic(1000, 1000, 10)", "logistic(1000, 10_000, 10)"),
    ("cvar(1000, 200, 10)", "cvar(10_000, 200, 10)"),
    ("trend(2000, 10)", "trend(20_000, 10)"),
    ("blurred_steps(2000, 20)", "blurred_steps(20_000, 20)"),
    ("periods(4, 100, 6)", "periods(40, 100, 6)"),
    ("least_squares(1000, 5000, 20)", "least_squares(1000, 50_000, 20)"),
]


def measure(code, **environment):
    command = [sys.executable, "-c", PRELUDE + code]
    output = subprocess.check_output(
        command, env=os.environ | environment, cwd=Path(__file__).parent
    )
    return tuple(map(float, output.split()))


first, later = [], []
for _ in range(5):
    with tempfile.TemporaryDirectory() as cache:
        for times in (first, later):
            times.append(measure(START_UP, NUMBA_CACHE_DIR=cache))
for name, times in (("first process, compiling", first), ("later process", later)):
    total, imported = map(median, zip(*times, strict=True))
    print(f"{name}: {total:.2f} s with the imports, {total / imported:.1f} times import cvxpy")

print("| Model | Time | Memory that the solve adds | Process |" + "\n" + "|---" * 4 + "|")
for pair in [*TENFOLD, ("sparse_nonnegative(5000, 50_000, 3000)",)]:
    for model in pair:
        seconds, added, whole = measure(SOLVE.format(model))
        print(f"| `{model}` | {seconds:.2f} s | {added:.0f} MB | {whole:.0f} MB |", flush=True)
