"""`python -m cvxcard compile` fills Numba's cache, so that no solve waits for the compiler."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvxcard.algorithms import PALM, PSPG
from cvxcard.atoms.card import card
from cvxcard.solving import solve


def small_models() -> Iterator[tuple[cp.Problem, object]]:
    """Problems and algorithms that together call every kernel, with each kind of operand."""
    rng, x, pairs = np.random.default_rng(0), cp.Variable(30), cp.Variable((30, 2))
    fit = cp.Minimize(cp.sum_squares(rng.normal(size=(40, 30)) @ x - rng.normal(size=40)))
    budget, limit = [cp.sum(x) == 1, x >= -1], card(x) <= 5
    yield cp.Problem(fit, [limit]), "exact"
    yield cp.Problem(fit, [*budget, limit]), "exact"
    yield cp.Problem(fit, [card(x, groups=np.arange(30) // 2) <= 5]), "auto"
    for signal, groups in ((x, None), (pairs, np.arange(29)[:, None])):
        cost = cp.sum_squares(signal - rng.normal(size=signal.shape))
        yield cp.Problem(cp.Minimize(cost), [card(cp.diff(signal), groups=groups) <= 3]), "auto"
    for algorithm in (PALM(), PSPG(), PSPG(projection="dykstra")):
        yield cp.Problem(fit, [*budget, limit]), algorithm
        yield cp.Problem(fit, [*budget, cp.norm(x) <= 1, limit]), algorithm


def compile_kernels() -> None:
    for problem, algorithm in small_models():
        solve(problem, algorithm=algorithm, effort=0.1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m cvxcard", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    started = time.perf_counter()
    compile_kernels()
    print(f"The kernels are compiled. That took {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()
