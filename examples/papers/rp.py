"""The RP paper.

Jiang, Wu and Hu's table 1, and every fourth row of their tables 2 to 7.

python examples/papers/rp.py            one generated instance
python examples/papers/rp.py FOLDER     Frangioni and Gentile's 90 instances
"""

import numpy as np
from _data import arguments, frangioni, like_frangioni, portfolio, show

import cvxcard
from cvxcard.algorithms import RP, Exp, Lp

# fmt: off
TABLE_1 = {  # n: K: the average variance
    200: {
        5: 227.71, 10: 119.07, 15: 82.69, 20: 64.53, 40: 36.70, 60: 27.25, 80: 22.84, 100: 20.55,
        130: 18.66, 150: 17.85,
    },
    300: {
        5: 339.63, 10: 175.58, 15: 120.69, 20: 92.90, 40: 51.41, 60: 37.83, 80: 31.12, 100: 27.14,
        150: 21.93, 200: 19.55,
    },
    400: {
        5: 453.40, 10: 233.74, 15: 160.53, 20: 123.66, 40: 67.00, 60: 49.32, 80: 40.41, 100: 35.25,
        150: 28.84, 200: 26.00, 250: 24.35, 300: 23.32,
    },
}
TABLES_2_TO_7 = {  # the averages of K, of the baseline's variance, and of RP's at the same K
    (200, "exp"): [
        (30.23, 41.64, 42.43), (70.43, 25.77, 25.18),
        (110.03, 19.17, 19.06), (149.60, 17.53, 17.25),
    ],
    (200, "lp"): [
        (30.43, 41.75, 42.47), (70.50, 23.32, 23.37),
        (109.90, 18.89, 18.89), (149.10, 17.11, 17.07),
    ],
    (300, "exp"): [
        (30.30, 59.31, 60.15), (70.30, 33.20, 33.07),
        (107.93, 30.18, 28.67), (149.40, 21.62, 21.49),
    ],
    (300, "lp"): [
        (30.43, 59.85, 60.73), (69.83, 31.29, 31.62),
        (109.70, 23.74, 23.78), (149.77, 20.40, 20.33),
    ],
    (400, "exp"): [
        (30.13, 77.82, 79.02), (70.30, 44.06, 44.15),
        (128.53, 39.17, 38.07), (163.20, 28.72, 28.90),
    ],
    (400, "lp"): [
        (60.87, 45.33, 45.89), (101.87, 32.89, 33.30),
        (136.10, 28.55, 28.75), (182.43, 25.40, 25.46),
    ],
}
# fmt: on
BASELINES = {"exp": Exp, "lp": Lp}
FIRST_WEIGHT = {Exp: 0.1, Lp: 1.0}  # each leaves more nonzeros than any row has


def variance(instance, k, method):
    return cvxcard.solve(portfolio(*instance, k=k), algorithm=method).value


def at_weight(instances, baseline, weight):
    """The paper's procedure: run the baseline, read off K, and give that K to RP."""
    rows = []
    for instance in instances:
        problem = portfolio(*instance, k=len(instance[0]))
        result = cvxcard.solve(problem, algorithm=baseline.paper(penalty=weight))
        k = np.count_nonzero(result["w"])
        rows.append((k, result.value, variance(instance, k, RP.paper())))
    return np.mean(rows, axis=0)


def against_baseline(instances, baseline, published):
    """The paper gives no weights. Raise ours until K spans its rows, and interpolate."""
    weight, rows = FIRST_WEIGHT[baseline], []
    while len(rows) < 16 and (not rows or rows[-1][0] > published[0][0]):
        rows.append(at_weight(instances, baseline, weight))
        weight *= 1.5
    counts, *values = np.log(sorted(map(tuple, rows))).T
    show("K", baseline.name, "paper", "rp", "paper")
    for k, *theirs in published:
        ours = [np.exp(np.interp(np.log(k), counts, v, np.nan, np.nan)) for v in values]
        show(k, ours[0], theirs[0], ours[1], theirs[1])


given = arguments(__doc__, list(TABLE_1), "tables 2 to 7 too, which take many minutes")
if given.folder is None:
    print("A generated instance. Give a folder to compare with the paper's tables.")
    show("K", "rp", "lp", "exp", "auto")
    methods = (RP.paper(), "lp", "exp", "auto")
    for k in (5, 10):
        show(k, *(variance(like_frangioni(40), k, method) for method in methods))
for n in given.sizes if given.folder else ():
    instances = frangioni(given.folder, n)
    print(f"n = {n}: the average variance on {len(instances)} instances (the paper has 30)")
    show("K", "rp", "paper")
    for k, published in TABLE_1[n].items():
        show(k, np.mean([variance(instance, k, RP.paper()) for instance in instances]), published)
    for name, baseline in BASELINES.items() if given.baselines else ():
        against_baseline(instances, baseline, TABLES_2_TO_7[n, name])
