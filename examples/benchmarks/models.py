"""Each kind of model at full size under `auto`, and the papers' methods on portfolios.

python examples/benchmarks/models.py [FOLDER]       with OR-Library's port files, if given
"""

import sys
import time
from pathlib import Path
from statistics import fmean, geometric_mean

import cvxpy as cp
import kinds

import cvxcard
from cvxcard import card, datasets

SIZES = [
    (kinds.replication, 3000, 300),
    (kinds.risk_cap, 3000, 100),
    (kinds.rebalancing, 2000, 100),
    (kinds.impact, 500, 40),
    (kinds.cvar, 2000, 100, 10),
    (kinds.cvar, 200, 100, 6),
    (kinds.logistic, 500, 1000, 10),
    (kinds.hinge, 500, 500, 10),
    (kinds.huber, 500, 1000, 10),
    (kinds.groups, 400, 2000, 10),
    (kinds.outliers, 2000, 10, 300),
    (kinds.change_points, 100_000, 50),
    (kinds.sparse_nonnegative, 1000, 10_000, 500),
]


def convex_seconds(cost, constraints):
    started = time.perf_counter()
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    return time.perf_counter() - started


def fastest(problem, **options):
    """The quicker of two solves: the first may load kernels."""
    return min((cvxcard.solve(problem, **options) for _ in range(2)), key=lambda r: r.seconds)


print("| Model | Size | K | Convex | `auto` | Ratio | Proven gap |" + "\n" + "|---" * 7 + "|")
for kind, *shape, k in SIZES:
    cost, constraints, rules = kind(*shape, k)
    convex = convex_seconds(cost, constraints)
    result = fastest(cp.Problem(cp.Minimize(cost), constraints + rules))
    name, size = kind.__name__.replace("_", " "), " x ".join(f"{n:,}" for n in shape)
    times = f"{convex:.2f} s | {result.seconds:.2f} s | {result.seconds / convex:.2f}"
    print(f"| {name} | {size} | {k} | {times} | {result.gap:.1%} |", flush=True)

if len(sys.argv) > 1:
    markets = [datasets.read_port(Path(sys.argv[1]) / f"port{i}.txt") for i in range(1, 6)]
else:
    markets = [datasets.factor_market(n) for n in (30, 100, 200)]
cases = []
for market in markets:
    w = cp.Variable(len(market.mean), nonneg=True)
    target = market.mean.mean() + 0.2 * (market.mean.max() - market.mean.mean())
    cost, constraints = cp.quad_form(w, market.cov), [cp.sum(w) == 1, market.mean @ w >= target]
    for k in (3, 5, 10):
        problem = cp.Problem(cp.Minimize(cost), [*constraints, card(w) <= k])
        optimum = problem.solve(method="card", algorithm="exact")
        cases.append((problem, optimum, convex_seconds(cost, constraints)))

print(
    "\n| Algorithm | At the optimum | Mean excess | Worst | Times the convex solve |\n"
    + "|---" * 5
    + "|"
)
for name in ("auto", "rp", "dc", "pd", "palm", "pspg", "l1", "lp", "exp"):
    results = [
        (fastest(problem, algorithm=name), optimum, convex) for problem, optimum, convex in cases
    ]
    excess = [max(result.value / optimum - 1, 0) for result, optimum, _ in results]
    ratio = geometric_mean([result.seconds / convex for result, _, convex in results])
    hits = f"{sum(e <= 1e-4 for e in excess)} of {len(excess)}"
    print(f"| `{name}` | {hits} | {fmean(excess):.1%} | {max(excess):.1%} | {ratio:.1f} |")
