"""Krejić, Krulikovski and Raydan, tables 3 and 4: penalty SPG's risk for each limit.

python examples/papers/pspg.py            their six assets
python examples/papers/pspg.py FOLDER     OR-Library's port1.txt
"""

import sys
from pathlib import Path

import cvxpy as cp

import cvxcard
from cvxcard import card, datasets
from cvxcard.algorithms import PSPG

mean, cov = datasets.six_assets()
targets = {1: 0.0018, 2: 0.0016, 3: 0.0017, 4: 0.0017, 5: 0.0012, 6: 0.0003}
if len(sys.argv) > 1:
    # The paper's data is four times OR-Library's.
    mean, cov = (4 * part for part in datasets.read_port(Path(sys.argv[1], "port1.txt")))
    targets = {1: 0.0097, 2: 0.0126, 3: 0.0133, 4: 0.0132, 5: 0.0133, 10: 0.0136, 20: 0.0132}
methods = {"pspg (paper)": PSPG.paper(), "pspg": "pspg", "auto": "auto"}

print(f"{'risk':8}" + "".join(f"{name:>14}" for name in methods))
w = cp.Variable(len(mean), nonneg=True)
for k, target in targets.items():
    constraints = [w <= 1, cp.sum(w) == 1, mean @ w >= target, card(w) <= k]
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, cov) / 2), constraints)
    values = [cvxcard.solve(problem, algorithm=method).value for method in methods.values()]
    print(f"K = {k:<4}" + "".join(f"{(2 * value) ** 0.5:14.4f}" for value in values))
