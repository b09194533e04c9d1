"""Efficient frontiers of six assets under four limits.

python examples/frontier.py             shows the picture
python examples/frontier.py FILE.png    saves it
"""

import sys

import matplotlib.pyplot as plt

from cvxcard import datasets, plot, portfolio

mean, cov = datasets.six_assets()
frontiers = portfolio.frontier(mean, cov, k=[1, 2, 3, 6], targets=120)
print(frontiers)

figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
plot.feasible_set(portfolio.feasible_set(mean, cov, samples=3000), ax=ax, color="0.8", label=None)
plot.frontier(frontiers, ax=ax)
ax.set_title("Efficient frontiers with at most K of six assets")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
