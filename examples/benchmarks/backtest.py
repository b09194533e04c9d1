"""Solving one problem again and again, as a multiple of the same loop without the limits.

    python examples/benchmarks/backtest.py [--assets 500] [--periods 250]

The back-test rebalances a factor model under limits on holdings and trades. The control problem
has a limit that does not bind. Both loops are DPP, so CVXPY compiles each only once.
"""

import argparse
import time

import cvxpy as cp
import numpy as np

from cvxcard import card, datasets


def backtest(assets, periods, limits, **options):
    """The seconds spent in solves, and the mean utility."""
    market, rng = datasets.factor_market(assets, 15), np.random.default_rng(0)
    w, held, forecast = cp.Variable(assets, nonneg=True), cp.Parameter(assets), cp.Parameter(assets)
    risk = cp.sum_squares(market.loadings.T @ w) + cp.sum_squares(cp.multiply(market.specific, w))
    utility = forecast @ w - 10 * risk - 2e-4 * cp.norm1(w - held)
    rules = [card(w) <= limits[0], card(w - held) <= limits[1]] if limits else []
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w <= 0.1, *rules])

    held.value, signal = np.where(np.arange(assets) < 40, 1 / 40, 0.0), np.zeros(assets)
    seconds, values = 0.0, []
    for _ in range(periods):
        signal = 0.9 * signal + rng.normal(0, 4e-4, assets)
        forecast.value = market.mean + signal
        started = time.process_time()
        values.append(problem.solve(**options))
        seconds += time.process_time() - started
        moves = market.loadings @ rng.normal(size=15) + market.specific * rng.normal(size=assets)
        drifted = np.maximum(w.value, 0) * (1 + market.mean + moves)
        held.value = drifted / drifted.sum()
    return seconds, np.mean(values)


def control(states, inputs, steps, limited, **options):
    """The median seconds of a re-solve from a new state, and the mean cost."""
    rng = np.random.default_rng(0)
    drift = np.linalg.qr(rng.normal(size=(states, states)))[0]
    push = rng.normal(size=(states, inputs)) / np.sqrt(states)
    x, u, now = cp.Variable((steps + 1, states)), cp.Variable((steps, inputs)), cp.Parameter(states)
    constraints = [x[0] == now, cp.abs(u) <= 1, *([card(u) <= u.size] if limited else [])]
    constraints += [x[t + 1] == drift @ x[t] + push @ u[t] for t in range(steps)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), constraints)

    now.value, seconds, values = 2 * rng.normal(size=states), [], []
    for _ in range(60):
        started = time.process_time()
        values.append(problem.solve(**options))
        seconds.append(time.process_time() - started)
        now.value = drift @ now.value + push @ u.value[0] + rng.normal(0, 0.5, states)
    return np.median(seconds[1:]), np.mean(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--assets", type=int, default=500)
    parser.add_argument("--periods", type=int, default=250)
    args = parser.parse_args()

    for size in ((4, 2, 10), (8, 3, 20), (12, 4, 30)):
        theirs, ours = control(*size, False), control(*size, True, method="card")
        print(
            f"control, {size[0]} states, {size[1]} inputs, {size[2]} steps: "
            f"{1e3 * ours[0]:.1f} ms, "
            f"{ours[0] / theirs[0]:.1f} times CVXPY's re-solve; cost {ours[1] / theirs[1] - 1:+.0e}"
        )
    if args.periods:
        backtest(args.assets, 1, (50, 10), method="card")  # loading the kernels is not timed
        convex = backtest(args.assets, args.periods, None, solver=cp.CLARABEL)
        for warm in (True, False):
            ours = backtest(args.assets, args.periods, (50, 10), method="card", warm_start=warm)
            print(
                f"back-test, warm_start={warm}: {ours[0]:.1f} s, {ours[0] / convex[0]:.1f} times "
                f"the loop without limits; utility {ours[1]:.6f} against {convex[1]:.6f}"
            )


if __name__ == "__main__":
    main()
