"""A bound on a ratio, from bounds on Dinkelbach's subproblems.

Each of those says cost - weight * gain >= intercept. Together they enclose the points in the
plane of gain and risk. Along an edge the ratio has no interior minimum, so the corners decide.
"""

from __future__ import annotations

import math

import numpy as np

from cvxcard.model.model import Objective


class OuterApproximation:
    def __init__(self, risk: Objective) -> None:
        self._risk = risk
        self._lines = [(0.0, 0.0)] if risk.root else []
        self.least_gain, self.most_gain = 0.0, math.inf

    def add(self, weight: float, intercept: float) -> None:
        if math.isfinite(intercept):
            self._lines.append((weight, intercept))

    def lowest(self) -> tuple[float, float]:
        """The least risk / gain over positive gains, and the gain at which it is reached."""
        if not self._lines:
            return -math.inf, 0.0
        weights, intercepts = np.array(self._lines).T
        with np.errstate(all="ignore"):
            crossings = (intercepts[:, None] - intercepts) / (weights - weights[:, None])
        gains = np.append(crossings, [self.least_gain, self.most_gain])
        gains = np.unique(gains[(gains >= self.least_gain) & (gains <= self.most_gain)])
        gains = gains[(gains > 0) & (gains < math.inf)]
        costs = (intercepts + weights * gains[:, None]).max(axis=1)
        corners = [(self._risk.value(c) / g, g) for c, g in zip(costs, gains, strict=True)]
        if self.least_gain <= 0 and (at_zero := self._risk.value(intercepts.max())) <= 0:
            corners.append((-math.inf, 0.0) if at_zero < 0 else (math.inf, 0.0))
        if self.most_gain == math.inf:
            corners.append((0.0 if self._risk.root else weights.max(), math.inf))
        ratio, gain = min(corners, default=(-math.inf, 0.0))
        return float(ratio), float(gain)
