# %% [markdown]
# # A credit score with few inputs and known signs
#
# A lender wants a logistic score with at most five inputs. The first twenty are signs of distress,
# whose weights may not be negative, and no weight may be too small to explain to a customer.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, zero_or_at_least

rng = np.random.default_rng(0)
inputs = rng.normal(size=(1500, 120)) + 0.6 * rng.normal(size=(1500, 1))
truth = np.zeros(120)
truth[[3, 11, 40, 77, 102]] = [1.0, 0.7, -0.9, -0.6, 0.5]
defaults = np.sign(inputs @ truth - 1 + rng.logistic(size=1500))

weights, intercept = cp.Variable(120), cp.Variable()
loss = cp.mean(cp.logistic(-cp.multiply(defaults, inputs @ weights + intercept)))
rules = [weights[:20] >= 0, card(weights) <= 5, zero_or_at_least(weights, 0.25)]
result = cvxcard.solve(cp.Problem(cp.Minimize(loss), rules))
print(result)
print("inputs used:", result.support(weights))

# %% [markdown]
# Without the two rules, every input gets a weight, and most of those are noise.

# %%
cp.Problem(cp.Minimize(loss), rules[:1]).solve(solver=cp.CLARABEL)
plt.figure(figsize=(8, 3), layout="constrained")
plt.bar(np.arange(120), weights.value, color="lightgray", label="no limit")
chosen = result.support(weights)
plt.plot(chosen, result[weights][chosen], "o", label="five inputs")
plt.plot(np.flatnonzero(truth), truth[truth != 0], "k_", markersize=14, label="truth")
plt.xlabel("input")
plt.ylabel("weight")
plt.legend(loc="upper center", ncols=3)
plt.show()
