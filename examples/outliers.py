# %% [markdown]
# # A fit that ignores outliers
#
# Give each sample a free shift, and allow at most 25 shifts. The fit then ignores the 25 samples
# that suit it least: this is least trimmed squares. Unlike Huber's loss, it withstands outliers
# that lie far out along the horizontal axis.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card

rng = np.random.default_rng(1)
dose = np.append(rng.uniform(0, 6, 100), rng.normal(11, 0.5, 22))
response = np.append(1 + 0.8 * dose[:100], np.zeros(22)) + rng.normal(0, 0.4, 122)

slope, intercept, shift = cp.Variable(), cp.Variable(), cp.Variable(122)
residual = intercept + slope * dose - response
problems = {
    "least squares": cp.Problem(cp.Minimize(cp.sum_squares(residual))),
    "Huber": cp.Problem(cp.Minimize(cp.sum(cp.huber(residual, 0.5)))),
    "trimmed": cp.Problem(cp.Minimize(cp.sum_squares(residual + shift)), [card(shift) <= 25]),
}

plt.figure(figsize=(6, 4), layout="constrained")
ends = np.array([0, 12])
for name, problem in problems.items():
    result = cvxcard.solve(problem)
    print(f"{name:14} slope {slope.value:5.2f} (the truth is 0.80)")
    plt.plot(ends, intercept.value + slope.value * ends, label=name)
ignored = result.support(shift)
plt.plot(dose, response, ".", color="gray")
plt.plot(dose[ignored], response[ignored], "kx", label="ignored")
plt.xlabel("dose")
plt.ylabel("response")
plt.legend()
plt.show()
