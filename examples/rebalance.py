"""Rebalancing with few trades.

Each quarter, track an index with 12 stocks, in at most 4 trades of 1% or more. The holdings drift
with the prices, so they are a Parameter, and one problem serves every quarter.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, datasets, zero_or_at_least

market = datasets.factor_market(60)
rng = np.random.default_rng(0)
index = rng.dirichlet(np.ones(60))

w = cp.Variable(60, nonneg=True)
held, benchmark = cp.Parameter(60), cp.Parameter(60, value=index)
tracking = cp.Minimize(cp.quad_form(w - benchmark, market.cov))
always = [cp.sum(w) == 1, card(w) <= 12]
rebalance = cp.Problem(tracking, [*always, card(w - held) <= 4, zero_or_at_least(w - held, 0.01)])

cp.Problem(tracking, always).solve(method="card")
holdings = [w.value]
for quarter in range(1, 5):
    growth = np.exp(rng.multivariate_normal(13 * market.mean, 13 * market.cov))
    held.value = w.value * growth / (w.value @ growth)
    benchmark.value = benchmark.value * growth / (benchmark.value @ growth)
    result = cvxcard.solve(rebalance)
    trades = {int(i): f"{w.value[i] - held.value[i]:+.1%}" for i in result.support(w - held)}
    print(f"Q{quarter}: weekly tracking error {result.value**0.5:.3%} after the trades {trades}")
    holdings.append(w.value)

stocks = np.flatnonzero(np.any(holdings, axis=0))
_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
weights = np.ma.masked_equal(100 * np.array(holdings)[:, stocks], 0)
plt.colorbar(ax.imshow(weights, aspect="auto"), label="weight, %")
ax.set_xticks(range(len(stocks)), stocks)
ax.set_yticks(range(5), ["start", "Q1", "Q2", "Q3", "Q4"])
ax.set_xlabel("stock")
plt.show()
