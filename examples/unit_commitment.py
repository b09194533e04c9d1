# %% [markdown]
# # Unit commitment without binary variables
#
# Six generators meet a day's demand. Each is either off or above its minimum load, and pays a fixed
# cost for every hour in which it runs. Those are `zero_or_at_least` and a price on `card`.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card, zero_or_at_least

hours = np.arange(24)
demand = 620 - 250 * np.cos((hours - 3) * np.pi / 12) + 110 * np.exp(-((hours - 19) ** 2) / 4)
capacity = np.tile([380.0, 260, 160, 130, 90, 60], (24, 1))  # MW
fuel = np.array([17.0, 21, 26, 28, 34, 41])  # for each MWh
running = np.array([900.0, 650, 420, 300, 150, 60])  # for each hour

power = cp.Variable((24, 6), nonneg=True)
cost = cp.sum(power @ fuel) + running @ card(power, axis=0)
constraints = [
    cp.sum(power, axis=1) == demand,
    power <= capacity,
    cp.abs(cp.diff(power, axis=0)) <= 0.6 * capacity[1:],
    zero_or_at_least(power, 0.45 * capacity),
]
result = cvxcard.solve(cp.Problem(cp.Minimize(cost), constraints))
print(result)
print("hours that each generator runs:", np.count_nonzero(power.value, axis=0))

# %%
plt.figure(figsize=(7, 3.5), layout="constrained")
plt.stackplot(hours, power.value.T, step="mid", labels=[f"unit {n}" for n in range(1, 7)])
plt.xlabel("hour")
plt.ylabel("MW")
plt.legend(loc="upper left", ncols=2)
plt.show()
