"""Teng, Yang, Yu and Song, tables 1 to 3: penalty PALM and PD, with a limit and with a price.

python examples/papers/palm.py            a generated market
python examples/papers/palm.py FOLDER     OR-Library's indtrack5.txt to 8, those that are there
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets
from cvxcard.algorithms import PALM


def moments(path):
    returns = np.diff(np.log(datasets.read_indtrack(path).assets), axis=0)
    return datasets.Market(returns.mean(axis=0), np.cov(returns.T, bias=True))


markets = {"generated": datasets.factor_market(60)}
if len(sys.argv) > 1:
    paths = sorted(Path(sys.argv[1]).glob("indtrack[5-8].txt"))
    markets = {path.stem: moments(path) for path in paths}
    if not markets:
        sys.exit(f"{sys.argv[1]} holds none of indtrack5.txt to indtrack8.txt.")

print(f"{'cost':24}" + "".join(f"{name:>14}" for name in ("palm (paper)", "palm", "pd", "auto")))
for name, market in markets.items():
    w = cp.Variable(len(market.mean), nonneg=True)
    risk = cp.quad_form(w, market.cov) / 2
    convex = [cp.sum(w) == 1, market.mean @ w >= market.mean.mean()]
    cases = {f"K = {k}": (risk, [card(w) <= k]) for k in (5, 10, 20)}
    cases |= {f"price {price:g}": (risk + price * card(w), []) for price in (5e-4, 5e-6)}
    for label, (cost, limit) in cases.items():
        problem = cp.Problem(cp.Minimize(cost), convex + limit)
        pd = "pd" if w.size < 500 else None  # each of its steps is a dense solve
        methods = (PALM.paper(priced=not limit), "palm", pd, "auto")
        values = [cvxcard.solve(problem, algorithm=m).value if m else np.nan for m in methods]
        print(f"{name:11}{label:13}" + "".join(f"{value:14.4e}" for value in values), flush=True)
