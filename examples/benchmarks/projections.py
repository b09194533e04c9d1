"""Each projection against Clarabel, and an iteration of PALM and SPG against a product with Q.

    python examples/benchmarks/projections.py [N]       N is 2,000 by default

Set OPENBLAS_NUM_THREADS=1 to compare one core with one core.
"""

import sys
import time

import cvxpy as cp
import numpy as np

import cvxcard
from cvxcard import card, datasets, sets
from cvxcard.algorithms import PALM, PSPG

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
rng = np.random.default_rng(0)


def seconds(call, repeats):
    """The least of several timings, after a call that loads the kernels."""
    call()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def clarabel_seconds(the_set, x):
    """The solver's own time, without CVXPY's."""
    y = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y) - 2 * x @ y), the_set.constraints(y))
    times = []
    for _ in range(3):
        problem.solve(solver=cp.CLARABEL, warm_start=False)
        times.append(problem.solver_stats.solve_time)
    assert np.allclose(y.value, the_set.project(x), atol=1e-2)
    return min(times)


def seconds_between_steps(problem, method):
    """The median processor time for one weight, with all that the method does around its loop."""
    times = []
    cvxcard.solve(problem, algorithm=method, callback=lambda _: times.append(time.process_time()))
    return np.median(np.diff(times))


x, normal = rng.standard_normal((2, n))
x *= 0.1
cut = sets.HalfSpace(normal, normal.min() / 2)
print(f"{'projection, n = ' + str(n):28}{'ours':>10}{'Clarabel':>12}{'ratio':>8}")
for name, the_set in {
    "box": sets.Box(0, 0.1),
    "hyperplane": sets.Hyperplane(normal, 1),
    "half-space": sets.HalfSpace(normal, normal @ x - 1),
    "affine set, 10 rows": sets.AffineSet(rng.standard_normal((10, n)), np.ones(10)),
    "ball": sets.Ball(0.1),
    "second-order cone": sets.SecondOrderCone(),
    "capped simplex": sets.CappedSimplex(upper=0.1),
    "capped simplex, half-space": sets.CappedSimplex(upper=0.1, halfspace=cut),
    "ball and box, by Dykstra": sets.Intersection(sets.Ball(0.02 * n**0.5), sets.Box(-0.05, 0.05)),
    "sparse box": sets.SparseBox(10, lower=0, upper=0.3),
}.items():
    ours = seconds(lambda s=the_set: s.project(x), 30)
    theirs = clarabel_seconds(the_set.piece(x), x)  # it cannot count, so it is told the support
    print(f"{name:28}{ours * 1e6:7.0f} us{theirs * 1e6:9.0f} us{theirs / ours:8.0f}")

market, w = datasets.factor_market(n), cp.Variable(n)
product = seconds(lambda: market.cov @ x, 30)
# Tolerances that are never met, and ten iterations for each weight, make iterations countable.
fixed = {"max_inner": 10, "max_outer": 15, "inner_tolerance": 1e-300, "outer_tolerance": 1e-300}
methods = (PALM(starts=1, random_starts=True, early_end_game=False, **fixed), PSPG(**fixed))

print(f"\n{'iteration':28}{'ours':>10}{'Q @ x':>12}{'ratio':>8}")
for kind, least in (("long only", 0), ("long and short", -1)):
    convex = [w >= least, cp.sum(w) == 1, market.mean @ w >= market.mean.mean()]
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, market.cov)), [*convex, card(w) <= 10])
    for method in methods:
        each = seconds_between_steps(problem, method) / method.max_inner
        name = f"{method.name}, {kind}"
        print(f"{name:28}{each * 1e6:7.0f} us{product * 1e6:9.0f} us{each / product:8.2f}")
