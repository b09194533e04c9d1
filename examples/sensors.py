# %% [markdown]
# # Where to put twelve sensors
#
# A field over a plate is modelled as a cubic polynomial, which has ten coefficients. We choose
# twelve of 169 sites so that the confidence ellipsoid of the coefficients has the least volume.
# That is a D-optimal design: it maximises the determinant of the information matrix.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxcard
from cvxcard import card

across, up = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-1, 1, 13)] * 2))
basis = np.column_stack([across**i * up**j for i in range(4) for j in range(4 - i)])
blocked = (across > 0.3) & (up > 0.3)  # a corner that cannot be reached

used = cp.Variable(169, nonneg=True)
information = basis.T @ cp.diag(used) @ basis
rules = [used <= np.where(blocked, 0.0, 1.0), card(used) <= 12]
result = cvxcard.solve(cp.Problem(cp.Maximize(cp.log_det(information)), rules))

rng = np.random.default_rng(0)
draws = (basis[rng.choice(np.flatnonzero(~blocked), 12, replace=False)] for _ in range(1000))
by_chance = max(np.linalg.slogdet(rows.T @ rows)[1] for rows in draws)
print(f"log det: {result.value:.2f}; the best of 1,000 random choices: {by_chance:.2f}")

# %%
chosen = result.support(used)
plt.figure(figsize=(4.6, 4), layout="constrained")
plt.plot(across[~blocked], up[~blocked], ".", color="lightgray", label="site")
plt.plot(across[chosen], up[chosen], "o", label="sensor")
plt.gca().set_aspect("equal")
plt.legend(loc="upper right")
plt.show()
