"""Value against time on one of OR-Library's portfolios, beside the MIP solvers that are there.

python examples/benchmarks/race.py PORT_FILE PICTURE
"""

import sys
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from peers import PEERS, Case, ours, peer

from cvxcard import datasets

LIMITS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # each peer is run once under each

warnings.simplefilter("ignore")
case = Case("portfolio", 10, datasets.read_port(sys.argv[1]))
ours(case, algorithm="exact")  # loading the kernels is not timed
found, proven = ours(case)[0], ours(case, algorithm="exact")[0]

plt.figure(figsize=(8, 3.6), layout="constrained")
for name in (name for name in PEERS if name in cp.installed_solvers()):
    values, seconds = np.array([peer(case, name, limit, proven.value, 1.0) for limit in LIMITS]).T
    order = np.argsort(seconds)
    best = np.minimum.accumulate(values[order])
    plt.step(seconds[order], 100 * (best / proven.value - 1), "o-", where="post", label=name)
excess = 100 * (found.value / proven.value - 1)
plt.plot(found.seconds, excess, "k*", markersize=13, label="cvxcard, auto")
plt.plot(proven.seconds, 0, "kD", label="cvxcard, exact")
plt.xscale("log")
plt.yscale("symlog", linthresh=1)
plt.ylim(-0.3, 2 * plt.ylim()[1])
plt.xlabel("seconds for the whole call")
plt.ylabel("% above the optimum")
plt.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.savefig(sys.argv[2], dpi=110)
