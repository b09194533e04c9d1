# %% [markdown]
# # A filter with the fewest taps
#
# Each nonzero tap of a digital filter costs a multiplier. We ask for the fewest taps with which a
# linear-phase low-pass filter stays inside its mask.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card

frequency = np.linspace(0, 0.5, 200)  # in cycles a sample
passing, stopping = frequency <= 0.1, frequency >= 0.15
taps = cp.Variable(26)  # from the centre outward; the other half is their mirror image
gain = np.cos(2 * np.pi * frequency[:, None] * np.arange(26)) @ taps
mask = [cp.abs(gain[passing] - 1) <= 0.03, cp.abs(gain[stopping]) <= 0.02]

cp.Problem(cp.Minimize(cp.norm1(taps)), mask).solve(solver=cp.CLARABEL)
print("the least l1 norm needs", np.count_nonzero(np.abs(taps.value) > 1e-6), "taps")
result = cvxcard.solve(cp.Problem(cp.Minimize(card(taps)), mask))
print("the least count needs", round(result.value), "taps")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.stem(result.support(taps), taps.value[result.support(taps)], basefmt=" ")
left.set(xlabel="delay", ylabel="tap")
right.fill_between(frequency, 0.97, 1.03, where=passing, color="lightgray", label="mask")
right.fill_between(frequency, -0.02, 0.02, where=stopping, color="lightgray")
right.plot(frequency, gain.value)
right.set(xlabel="frequency", ylabel="gain")
right.legend()
plt.show()
