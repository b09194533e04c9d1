"""The command line and the data files that the papers' scripts share.

A folder is searched with its subfolders. It may hold the original files, or NumPy archives:

    frangioni.npz   NAME/Q; NAME/assets, with columns mean, lower, upper; NAME/scalars, target first
    indtrack.npz    indtrack5 to indtrack8: the prices, with the index in column 0
"""

import argparse
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

from cvxcard import card, datasets


def arguments(text, sizes, baselines=None):
    parser = argparse.ArgumentParser(
        description=text, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", help="the paper's data")
    parser.add_argument("--sizes", type=int, nargs="+", choices=sizes, default=sizes)
    if baselines:
        parser.add_argument("--baselines", action="store_true", help=baselines)
    return parser.parse_args()


def find(folder, name):
    return next(iter(sorted(folder.rglob(name))), None)


def show(*cells):
    print("".join(f"{c:>12.5g}" if isinstance(c, float) else f"{c:>12}" for c in cells), flush=True)


def frangioni(folder, n):
    """Frangioni and Gentile's instances of one size: (mean, cov, target, upper) for each."""
    found = []
    for path in sorted(folder.rglob(f"*{n}[-_]*.rho")):
        mean = np.loadtxt(path.with_suffix(".txt"), skiprows=1)[:, 0]
        cov = np.array(path.with_suffix(".mat").read_text().split()[-n * n :], float).reshape(n, n)
        found.append(
            (mean, cov, float(path.read_text()), np.loadtxt(path.with_suffix(".bds"))[:, 1])
        )
    if not found and (path := find(folder, "frangioni.npz")):
        archive = np.load(path)
        for name in (key[:-2] for key in archive if key.endswith("/Q") and str(n) in key):
            mean, _, upper = archive[f"{name}/assets"].T
            found.append((mean, 1.0 * archive[f"{name}/Q"], archive[f"{name}/scalars"][0], upper))
    return found or sys.exit(
        f"{folder} holds none of Frangioni and Gentile's instances of size {n}."
    )


def like_frangioni(n):
    """A generated instance: a diagonally dominant covariance with large entries."""
    rng = np.random.default_rng(0)
    above = np.triu(rng.uniform(1, 10, (n, n)), 1)
    cov = above + above.T + np.diag(rng.uniform(4 * n, 60 * n, n))
    return rng.uniform(0.002, 0.01, n), cov, 0.006, 0.4


def indtrack(folder, number):
    """The mean and covariance of weekly log returns."""
    if path := find(folder, f"indtrack{number}.txt"):
        prices = datasets.read_indtrack(path).assets
    elif path := find(folder, "indtrack.npz"):
        prices = np.load(path)[f"indtrack{number}"][:, 1:]
    else:
        sys.exit(f"{folder} holds no indtrack{number}.txt.")
    returns = np.diff(np.log(prices), axis=0)
    return returns.mean(axis=0), np.cov(returns.T, bias=True)


def portfolio(mean, cov, target, upper=1.0, *, k=None, price=None):
    """The least w' cov w, under a limit k or with a price on each holding."""
    w = cp.Variable(len(mean), nonneg=True, name="w")
    risk, convex = cp.quad_form(w, cov), [cp.sum(w) == 1, mean @ w >= target, w <= upper]
    if price is None:
        return cp.Problem(cp.Minimize(risk), [*convex, card(w) <= k])
    return cp.Problem(cp.Minimize(risk + price * card(w)), convex)
