"""The PSPG paper.

Tables 3 to 8 of its preprint, up to K = 30.

python examples/papers/pspg.py            the six assets
python examples/papers/pspg.py FOLDER     also OR-Library's port1.txt to port5.txt
"""

import sys

from _data import arguments, find, portfolio, show

import cvxcard
from cvxcard import datasets
from cvxcard.algorithms import PSPG

# fmt: off
TABLES = {  # for each n: K, the return target, and the paper's risk
    6: [
        (1, 0.0018, 0.2074), (2, 0.0016, 0.1735), (3, 0.0017, 0.1523), (4, 0.0017, 0.1523),
        (5, 0.0012, 0.1523), (6, 0.0003, 0.1394),
    ],
    31: [
        (1, 0.0097, 0.1382), (2, 0.0126, 0.1382), (3, 0.0133, 0.1382), (4, 0.0132, 0.1382),
        (5, 0.0133, 0.1382), (10, 0.0136, 0.1382), (15, 0.0133, 0.0678), (20, 0.0132, 0.0530),
        (30, 0.0133, 0.0509),
    ],
    85: [
        (1, 0.0085, 0.1065), (2, 0.0058, 0.1065), (3, 0.0079, 0.1327), (4, 0.0125, 0.1628),
        (5, 0.0163, 0.1327), (10, 0.0158, 0.2010), (15, 0.0161, 0.2954), (20, 0.0022, 0.1327),
        (25, 0.0024, 0.1327), (30, 0.0037, 0.1327),
    ],
    89: [
        (1, 0.0101, 0.0779), (2, 0.0104, 0.0779), (3, 0.0102, 0.0779), (4, 0.016, 0.0779),
        (5, 0.0135, 0.0779), (10, 0.0119, 0.0779), (15, 0.0117, 0.0779), (20, 0.0104, 0.0284),
        (25, 0.0104, 0.0284), (30, 0.0104, 0.0284),
    ],
    98: [
        (1, 0.0095, 0.0983), (2, 0.0091, 0.1084), (3, 0.0075, 0.1084), (4, 0.0108, 0.1084),
        (5, 0.0101, 0.1084), (10, 0.005, 0.1084), (15, 0.0047, 0.1084), (20, 0.0048, 0.1084),
        (25, 0.0053, 0.0365), (30, 0.006, 0.0346),
    ],
    225: [
        (2, 7.7209e-06, 0.1081), (3, 7.8605e-06, 0.0538), (4, 7.8656e-06, 0.0500),
        (5, 1.2051e-05, 0.0388), (10, 1.1788e-05, 0.0355), (15, 7.2419e-06, 0.0377),
        (20, 5.9825e-06, 0.0399), (25, 6.4813e-06, 0.0399), (30, 7.8618e-06, 0.0349),
    ],
}
# fmt: on

given = arguments(__doc__, list(TABLES))
for n in given.sizes if given.folder else [6]:
    if not (number := list(TABLES).index(n)):
        mean, cov = datasets.six_assets()
    elif path := find(given.folder, f"port{number}.txt"):
        mean, cov = (4 * part for part in datasets.read_port(path))  # as the paper scales them
    else:
        sys.exit(f"{given.folder} holds no port{number}.txt.")
    print(f"n = {n}: the risk, and the outer iterations with the paper's settings")
    show("K", "pspg", "paper", "iterations", "defaults", "auto")
    for k, target, published in TABLES[n]:
        problem = portfolio(mean, cov / 2, target, k=k)
        results = [cvxcard.solve(problem, algorithm=m) for m in (PSPG.paper(), "pspg", "auto")]
        ours, defaults, auto = (f"{(2 * result.value) ** 0.5:.4f}" for result in results)
        show(k, ours, f"{published:.4f}", len(results[0].history), defaults, auto)
