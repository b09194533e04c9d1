"""Other kinds of model under `auto`, and the papers' methods on portfolios.

python examples/benchmarks/models.py [FOLDER]       with OR-Library's port files, if given
"""

import sys
import time
from pathlib import Path
from statistics import fmean, geometric_mean

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets, zero_or_at_least


def kinds():
    """For each kind of model: its cost, convex constraints and rules."""
    rng, market = np.random.default_rng(0), datasets.factor_market(100)
    w, x = cp.Variable(100, nonneg=True), cp.Variable(100)
    risk, invested = cp.quad_form(w, market.cov), [cp.sum(w) == 1]
    returns = rng.multivariate_normal(market.mean, market.cov, 200)
    features = rng.standard_normal((400, 100))
    labels = np.sign(features[:, :8].sum(axis=1) + 2 * rng.standard_normal(400))
    signal = np.repeat(rng.standard_normal(5), 20) + 0.3 * rng.standard_normal(100)
    held = np.repeat([0.05, 0.0], [20, 80])
    return {
        "holdings": (risk, invested, [card(w) <= 8]),
        "minimum size": (risk, invested, [zero_or_at_least(w, 0.08)]),
        "trades": (risk, invested, [card(w - held) <= 6]),
        "sectors": (risk, invested, [card(w, groups=np.arange(100) // 4) <= 4]),
        "change points": (cp.sum_squares(x - signal), [], [card(cp.diff(x)) <= 4]),
        "risk cap": (-market.mean @ w, [*invested, risk <= 0.018**2], [card(w) <= 5]),
        "CVaR": (cp.sum_largest(-returns @ w, 10), invested, [card(w) <= 6]),
        "logistic": (cp.sum(cp.logistic(-cp.multiply(labels, features @ x))), [], [card(x) <= 6]),
    }


def convex_seconds(cost, constraints):
    started = time.perf_counter()
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    return time.perf_counter() - started


def fastest(problem, **options):
    """The quicker of two solves: the first may load kernels."""
    return min((cvxcard.solve(problem, **options) for _ in range(2)), key=lambda r: r.seconds)


print("| Model, n = 100 | Convex | auto | Ratio |\n|---|---|---|---|")
for name, (cost, constraints, rules) in kinds().items():
    convex = min(convex_seconds(cost, constraints) for _ in range(2))
    seconds = fastest(cp.Problem(cp.Minimize(cost), constraints + rules)).seconds
    print(f"| {name} | {convex * 1e3:.0f} ms | {seconds * 1e3:.0f} ms | {seconds / convex:.0f} |")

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
