"""cvxcard beside the convex solve, and beside whichever of SCIP, CPLEX, Gurobi and abess is there.

    python examples/benchmarks/peers.py [--orlib FOLDER] [--limit SECONDS]

The MIP solvers get a fair model: a cost scaled to about 100 and a tight big-M. For regression, M is
twice the largest coefficient of the best answer, which favours them. Each runs twice. "Equal time"
gives the solver itself as long as the whole of our default solve took, and shows how far its value
is above the best. "Proof" is the whole call until the gap is 1e-4.
"""

import argparse
import contextlib
import importlib.util
import io
import time
import warnings
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets

PEERS = {
    "SCIP": lambda limit: {"scip_params": {"limits/time": limit, "limits/gap": 1e-4}},
    "CPLEX": lambda limit: {"cplex_params": {"timelimit": limit}},
    "GUROBI": lambda limit: {"TimeLimit": limit},
}


class Case(NamedTuple):
    name: str
    k: int
    market: object = None  # for a portfolio
    data: tuple = ()  # for a regression: the matrix and the response
    long_only: bool = False

    def build(self):
        """A new variable, cost and constraints, so that no solve gains from an earlier one."""
        if self.market is not None:
            mean, w = self.market.mean, cp.Variable(len(self.market.mean), nonneg=True)
            target = mean.mean() + 0.2 * (mean.max() - mean.mean())
            risk = cp.quad_form(w, cp.psd_wrap(self.market.cov))
            return w, risk, [cp.sum(w) == 1, mean @ w >= target]
        x = cp.Variable(self.data[0].shape[1], nonneg=self.long_only)
        constraints = [cp.sum(x) == 1] if self.long_only else []
        return x, cp.sum_squares(self.data[0] @ x - self.data[1]), constraints


def regression(rows, columns, seed):
    """Correlated features and a weak signal: the kind on which greedy methods go wrong."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, columns))
    matrix += rng.standard_normal((rows, 5)) @ rng.standard_normal((5, columns))
    response = matrix[:, :15] @ rng.standard_normal(15) + 3 * rng.standard_normal(rows)
    return matrix - matrix.mean(axis=0), response - response.mean()


def cases(folder):
    if folder is None:
        for n in (50, 150):
            for k in (5, 10):
                yield Case(f"market, n = {n}", k, datasets.factor_market(n))
    else:
        for number in range(1, 6):
            for k in (5, 10):
                yield Case(f"port{number}", k, datasets.read_port(folder / f"port{number}.txt"))
        for number in (2, 5):
            prices = datasets.read_indtrack(folder / f"indtrack{number}.txt")
            returns = tuple(np.diff(np.log(p), axis=0) for p in (prices.assets, prices.benchmark))
            yield Case(f"indtrack{number}", 10, data=returns, long_only=True)
    yield Case("regression, 200 x 50", 8, data=regression(200, 50, 0))
    yield Case("regression, 60 x 120", 8, data=regression(60, 120, 1))


def timed(call):
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def ours(case, **options):
    x, cost, constraints = case.build()
    result = cvxcard.solve(
        cp.Problem(cp.Minimize(cost), [*constraints, card(x) <= case.k]), **options
    )
    return result, result[x]


def peer(case, name, limit, best, big_m):
    """The peer's value (inf for no answer) and seconds."""
    x, cost, constraints = case.build()
    on = cp.Variable(x.size, boolean=True)
    rules = [x <= big_m * on, cp.sum(on) <= case.k] + ([] if x.is_nonneg() else [x >= -big_m * on])
    problem = cp.Problem(cp.Minimize(100 / best * cost), constraints + rules)
    started = time.perf_counter()
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
        problem.solve(solver=name, **PEERS[name](limit))
    seconds = time.perf_counter() - started
    valid = x.value is not None and np.sum(np.abs(x.value) > 1e-5 * big_m) <= case.k
    valid = valid and all(np.max(c.violation()) < 1e-5 for c in constraints)
    return (cost.value if valid else np.inf), seconds


def abess(case):
    from abess import LinearRegression

    model = LinearRegression(support_size=[case.k])
    _, seconds = timed(lambda: model.fit(*case.data))
    return np.sum((case.data[0] @ model.coef_ - case.data[1]) ** 2), seconds


def above(value, best):
    return "no point" if value == np.inf else f"{max(value / best - 1, 0):+.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--orlib", type=Path, help="a folder with OR-Library's port and indtrack files"
    )
    parser.add_argument("--limit", type=float, default=20.0, help="seconds for each proof")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    peers = [name for name in PEERS if name in cp.installed_solvers()]
    chosen = list(cases(args.orlib))
    for case in (chosen[0], chosen[-2]):  # loading the kernels is not timed
        ours(case, algorithm="exact")

    titles = [
        "case",
        "K",
        "convex",
        "auto",
        "exact",
        *(f"{name}: equal time, proof" for name in peers),
    ]
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    ratios = {name: [] for name in ("auto", *peers)}
    notes = []
    for case in chosen:
        _, cost, constraints = case.build()
        convex = cp.Problem(cp.Minimize(cost), constraints)
        _, convex_time = timed(lambda problem=convex: problem.solve(solver=cp.CLARABEL))
        (auto, _), (exact, x) = ours(case), ours(case, algorithm="exact", time_limit=args.limit)
        big_m = 1.0 if constraints else 2 * np.abs(x).max()
        quick = [peer(case, name, auto.seconds, exact.value, big_m)[0] for name in peers]
        proofs = [peer(case, name, args.limit, exact.value, big_m) for name in peers]
        best = min(exact.value, *quick, *(value for value, _ in proofs))

        cells = [case.name, str(case.k), f"{convex_time * 1e3:.0f} ms"]
        cells.append(f"{auto.seconds * 1e3:.0f} ms, {above(auto.value, best)}")
        cells.append(
            f"{exact.seconds:.2f} s" if exact.status == "optimal" else f"gap {exact.gap:.0%}"
        )
        ratios["auto"].append(auto.seconds / convex_time)
        for name, value, (proven, seconds) in zip(peers, quick, proofs, strict=True):
            done = proven < np.inf and seconds < args.limit
            proof = f"{seconds:.2f} s" if done else "no proof"
            refused = proven == np.inf and seconds < args.limit  # too large for its licence, say
            cells.append("refused" if refused else f"{above(value, best)}, {proof}")
            if exact.status == "optimal" and proven < np.inf:
                ratios[name].append(seconds / exact.seconds)
        print("| " + " | ".join(cells) + " |", flush=True)
        if not constraints and importlib.util.find_spec("abess"):
            value, seconds = abess(case)
            notes.append(f"abess on {case.name}: {above(value, best)} in {seconds * 1e3:.0f} ms")

    print(f"\nauto takes {geometric_mean(ratios.pop('auto')):.2f} times the convex solve")
    for name, found in ratios.items():
        if found:
            print(
                f"{name} takes at least {geometric_mean(found):.0f} times as long as exact's proofs"
            )
    print(*notes, sep="\n")


if __name__ == "__main__":
    main()
