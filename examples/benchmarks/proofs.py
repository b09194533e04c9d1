"""`exact` at full size, beside the gap that `auto` reports.

python examples/benchmarks/proofs.py [--seed 0] [--only NAME] [--limit 30] [--peers]

`--peers` also times OKRidge and L0BnB on the ridge models. They are no dependencies:
pip install psutil requests && pip install --no-deps okridge l0bnb
"""

import argparse
import contextlib
import io
import time
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

import cvxcard
from cvxcard import card, datasets, zero_or_at_least


def samples(rng, rows, columns, used):
    """Unit columns, each correlated with its neighbours, and a signal made of the `used` ones."""
    matrix = lfilter([1], [1, -0.5], rng.standard_normal((rows, columns)))
    matrix /= np.linalg.norm(matrix, axis=0)
    signal = matrix[:, used] @ (rng.uniform(0.7, 1.3, len(used)) * rng.choice([-1, 1], len(used)))
    return matrix, signal / np.linalg.norm(signal)


def noisy(rng, signal):
    return signal + 0.4 * rng.standard_normal(len(signal)) / np.sqrt(len(signal))


def ridge(rng, rows, columns, weight, price=None):
    matrix, signal = samples(rng, rows, columns, rng.choice(columns, 8, replace=False))
    response, x = noisy(rng, signal), cp.Variable(columns)
    cost = cp.sum_squares(matrix @ x - response) + weight * cp.sum_squares(x)

    def okridge(limit):
        from okridge.tree import BNBTree

        BNBTree(X=matrix, y=response, lambda2=weight).solve(k=8, gap_tol=1e-4, time_limit=limit)

    def l0bnb(limit):
        """It halves the squares, and is given our answer to start from and to size its big-M."""
        np.Inf = np.inf  # a name that NumPy 2 has dropped
        from l0bnb import BNBTree

        given = {"gap_tol": 1e-4, "warm_start": x.value, "time_limit": limit}
        tree = BNBTree(np.asfortranarray(matrix), response)
        tree.solve(price / 2, weight / 2, 2 * np.abs(x.value).max(), **given)

    if price:
        return cp.Problem(cp.Minimize(cost + price * card(x))), l0bnb
    return cp.Problem(cp.Minimize(cost), [card(x) <= 8]), okridge if rows > columns else None


def classes(rng, rows, columns, loss):
    matrix, signal = samples(rng, rows, columns, rng.choice(columns, 5, replace=False))
    x, labels = cp.Variable(columns), np.sign(noisy(rng, signal))
    margins = cp.multiply(labels, np.sqrt(rows) * matrix @ x + cp.Variable())
    cost = cp.sum(loss(margins)) + 3 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [card(x) <= 5]), None


def groups(rng, rows, count):
    labels = np.arange(4 * count) // 4
    used = np.flatnonzero(np.isin(labels, rng.choice(count, 5, replace=False)))
    (matrix, signal), x = samples(rng, rows, len(labels), used), cp.Variable(len(labels))
    cost = cp.sum_squares(matrix @ x - noisy(rng, signal)) + 0.3 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [card(x, groups=labels) <= 5]), None


def portfolio(rng, kind, assets, most):
    market = datasets.factor_market(assets, 15, seed=int(rng.integers(1000)))
    w, index = cp.Variable(assets, nonneg=True), rng.dirichlet(np.ones(assets))
    constraints, bet = [cp.sum(w) == 1, card(w) <= most], w if kind == "risk" else w - index
    parts = [market.loadings.T @ bet, cp.multiply(market.specific, bet)]
    cost = sum(map(cp.sum_squares, parts))
    if kind == "cap":
        cost = -market.mean @ w
        constraints += [cp.norm(cp.hstack(parts)) <= 0.006, zero_or_at_least(w, 0.005)]
    if kind == "spreads":
        cost += 1e-5 * cp.norm1(bet)
    return cp.Problem(cp.Minimize(cost), constraints), None


MODELS = {
    "ridge 8,000 x 2,500": partial(ridge, rows=8000, columns=2500, weight=0.001),
    "ridge 600 x 8,000": partial(ridge, rows=600, columns=8000, weight=0.3),
    "ridge 800 x 10,000, priced": partial(ridge, rows=800, columns=10000, weight=0.1, price=0.012),
    "logistic 800 x 60": partial(classes, rows=800, columns=60, loss=lambda m: cp.logistic(-m)),
    "hinge 300 x 30": partial(classes, rows=300, columns=30, loss=lambda m: cp.pos(1 - m)),
    "5 of 1,000 groups": partial(groups, rows=800, count=1000),
    "least risk, 40 of 20,000": partial(portfolio, kind="risk", assets=20000, most=40),
    "tracking, 30 of 400": partial(portfolio, kind="tracking", assets=400, most=30),
    "risk cap, 40 of 1,000": partial(portfolio, kind="cap", assets=1000, most=40),
    "spreads, 15 of 150": partial(portfolio, kind="spreads", assets=150, most=15),
}


def peer_seconds(peer, limit):
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        peer(limit)
    return time.perf_counter() - started


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--only", default="")
parser.add_argument("--limit", type=float, default=30.0)
parser.add_argument("--peers", action="store_true")
args = parser.parse_args()

# Loading and compiling kernels is not timed, for us or for L0BnB.
small, peer = ridge(np.random.default_rng(0), 40, 60, 0.1, price=0.01)
cvxcard.solve(small, algorithm="exact")
if args.peers:
    peer_seconds(peer, args.limit)

print("| Model | `auto` | Its gap | `exact` | Its gap | Peer |\n" + "|---" * 6 + "|")
for name, build in MODELS.items():
    if args.only in name:
        problem, peer = build(np.random.default_rng(args.seed))
        searched = cvxcard.solve(problem)
        proven = cvxcard.solve(problem, algorithm="exact", time_limit=args.limit)
        outcome = "proven" if proven.status == "optimal" else f"{proven.gap:.2%}"
        rival = ""
        if args.peers and peer:
            rival = f"{peer.__name__}: {peer_seconds(peer, args.limit) / proven.seconds:.0f} times"
        print(
            f"| {name} | {searched.seconds:.2f} s | {searched.gap:.2%} | {proven.seconds:.2f} s "
            f"| {outcome} | {rival} |",
            flush=True,
        )
