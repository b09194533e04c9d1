"""The least risky portfolio of at most K assets.

python examples/quickstart.py                 a simulated market of 200 assets
python examples/quickstart.py port5.txt       one of OR-Library's port files
"""

import sys

import cvxpy as cp

import cvxcard
from cvxcard import card, datasets

try:
    market = datasets.read_port(sys.argv[1]) if len(sys.argv) > 1 else datasets.factor_market(200)
except (OSError, cvxcard.ModelError) as error:
    sys.exit(str(error))
mean, cov = market.mean, market.cov

w, k = cp.Variable(len(mean), nonneg=True), cp.Parameter()
problem = cp.Problem(
    cp.Minimize(cp.quad_form(w, cov)), [cp.sum(w) == 1, mean @ w >= mean.mean(), card(w) <= k]
)

print(f"{len(mean)} assets. The first solve after installing takes a few seconds to compile.\n")
print(f"{'K':>3} {'risk':>8} {'status':>9} {'gap':>6} {'seconds':>8}  largest holdings")
for k.value in (2, 3, 5, 10, 20):
    result = cvxcard.solve(problem)
    largest = sorted(result.support(w), key=lambda asset: -w.value[asset])[:5]
    holdings = ", ".join(f"#{asset} {w.value[asset]:.0%}" for asset in largest)
    print(
        f"{k.value:3} {result.value**0.5:8.4%} {result.status:>9} {result.gap:6.1%} "
        f"{result.seconds:8.3f}  {holdings}"
    )
