"""The DC paper.

Zheng, Sun, Li and Sun's example 2, section 4's generated families, and table 1.

python examples/papers/dc.py            the example, and small generated problems
python examples/papers/dc.py FOLDER     also table 1, on Frangioni and Gentile's 90 instances
"""

import cvxpy as cp
import numpy as np
from _data import arguments, frangioni, portfolio, show

import cvxcard
from cvxcard import card, datasets
from cvxcard.algorithms import DC, L1, PD

TABLE_1 = {  # n: K: the average of (19) in per cent, and the instances improved. PD improves none
    200: {40: (0.73, 7), 45: (1.16, 11), 50: (0.77, 9)},
    300: {40: (0.20, 3), 45: (1.03, 10), 50: (1.13, 10)},
    400: {40: (0.28, 3), 45: (1.34, 14), 50: (2.05, 18)},
}


def improvements(problem, methods):
    """Measure (19), in per cent, for each method started at the rounded l1 solution."""
    start = cvxcard.solve(problem, algorithm=L1.paper()).value
    results = cvxcard.compare(problem, methods, warm_start=True, time_limit=None).values()
    return [100 * max(start - result.value, 0.0) / max(1, abs(start)) for result in results]


def least_squares(matrix, response, k):
    x = cp.Variable(matrix.shape[1], bounds=[-100, 100])
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= k])


given = arguments(__doc__, list(TABLE_1), "PD in table 1 too, which takes several times as long")
x = cp.Variable(3)
cost = cp.quad_form(x, np.array([[1, -2, -3], [-2, 5, 4], [-3, 4, 17]])) + x[2]
example = cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1, card(x) <= 2])
print("Example 2")
show("algorithm", "value", "paper")
for number, published in ((1, -0.0181), (2, -0.03125)):
    x.value = np.zeros(3)
    method = DC.paper(t=0.01, runs=1, valid_inequalities=number == 2)
    show(number, example.solve(method="card", algorithm=method, warm_start=True), published)

print("Measure (19) in per cent. On larger subset problems the paper's DC gains 4 to 45.")
show("", "dc", "pd", "auto")
for name, problem in {
    "subset": least_squares(*datasets.subset_regression(40, 20)[:2], 10),
    "sensing 1": least_squares(*datasets.compressed_sensing(24, 48, orthonormal=True), 8),
    "sensing 2": least_squares(*datasets.compressed_sensing(24, 48), 8),
}.items():
    gains = improvements(problem, [DC.paper(), PD.paper(starts=1), "auto"])
    show(name, *(f"{gain:.2f}" for gain in gains))

for n in given.sizes if given.folder else ():
    instances = frangioni(given.folder, n)
    print(f"Table 1, n = {n}: measure (19) on {len(instances)} instances, and how many improve")
    show("K", "dc", "paper", "improved", "paper", *["pd", "paper"] * given.baselines)
    methods = [DC.paper(), *[PD.paper(starts=1)] * given.baselines]
    for k, (average, count) in TABLE_1[n].items():
        dc, *pd = np.transpose([improvements(portfolio(*i, k=k), methods) for i in instances])
        baseline = [f"{np.mean(pd):.2f}", "0.00"] if pd else []
        show(k, f"{dc.mean():.2f}", f"{average:.2f}", np.sum(dc > 1e-4), count, *baseline)
