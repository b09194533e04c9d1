"""The papers' methods at full size, beside `auto`.

python examples/benchmarks/methods.py
"""

import time

import cvxpy as cp
import kinds

import cvxcard

TIME_LIMIT = 10
METHODS = ("auto", "rp", "dc", "pd", "palm", "pspg", "l1", "lp", "exp")
SIZES = [
    (kinds.replication, 3000, 300),
    (kinds.risk_cap, 3000, 100),
    (kinds.cvar, 2000, 100, 10),
    (kinds.logistic, 500, 1000, 10),
    (kinds.huber, 500, 1000, 10),
    (kinds.groups, 400, 2000, 10),
]


def solved(problem, method):
    try:
        return cvxcard.solve(problem, algorithm=method, time_limit=TIME_LIMIT)
    except cvxcard.ModelError:
        return None


def cell(result, best):
    if result is None:
        return "refused"
    marks = "*" if result.stopped else ""
    return f"{(result.value - best) / abs(best):.0%}, {result.seconds:.1f} s{marks}"


print(f"| Model | Convex | {' | '.join(f'`{name}`' for name in METHODS)} |")
print("|---" * (2 + len(METHODS)) + "|")
for kind, *shape in SIZES:
    cost, constraints, rules = kind(*shape)
    started = time.perf_counter()
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    convex = time.perf_counter() - started
    results = [solved(cp.Problem(cp.Minimize(cost), constraints + rules), name) for name in METHODS]
    best = min(result.value for result in results if result is not None)
    name, cells = kind.__name__.replace("_", " "), [cell(result, best) for result in results]
    print(f"| {name} | {convex:.1f} s | {' | '.join(cells)} |", flush=True)
