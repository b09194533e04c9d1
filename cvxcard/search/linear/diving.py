"""From the linear relaxation to a point, by fixing a share of the fractional columns at a time."""

from __future__ import annotations

import numpy as np

from cvxcard.model.solution import Solution
from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.utilities.arrays import Floats, Ints

_SHARE = 0.25  # of the troubling columns are fixed at once, so the solves grow as their logarithm
_LEANING = 0.05  # binaries go up from here: an entry left free seldom makes the rest infeasible
_MOST_SOLVES = 150  # a dive that needs more is going round in circles
_BROKEN = 1e-7  # in scaled units


def dive(milp: Milp, root: Solution, bounds: tuple[Floats, Floats]) -> None:
    """Round the clearest cases first, solve again, and so on. The result is offered to the run."""
    run, solution = milp.run, root
    lower, upper = bounds
    fixed, to = np.zeros(0, np.int64), np.zeros(0)
    for _ in range(_MOST_SOLVES):
        run.check_time(grace=True)
        z = solution.z
        if not len(fixed):
            rounded = milp.rounded(z)
            fixed = _troubling(milp, z, rounded)
            if not len(fixed):
                milp.offer(rounded)
                return
            part = z[fixed] % 1
            split = np.where(milp.program.upper[fixed] == 1, _LEANING, 0.5)
            doubt = np.where(part > split, (1 - part) / (1 - split), 1 + part / split)
            order = np.argsort(doubt, kind="stable")
            order = order[: max(1, int(_SHARE * len(fixed)))]
            fixed, flipped = fixed[order], False
            to = np.floor(z[fixed]) + (part > split)[order]
        low, high, up = lower.copy(), upper.copy(), to > z[fixed]
        low[fixed[up]], high[fixed[~up]] = to[up], to[~up]
        if (trial := milp.relaxed.solve(low, high)).solved:
            solution, lower, upper, fixed = trial, low, high, fixed[:0]
        elif len(fixed) > 1:
            fixed, to = fixed[: len(fixed) // 2], to[: len(fixed) // 2]
        elif flipped:
            return
        else:
            to, flipped = np.where(up, to - 1, to + 1), True


def _troubling(milp: Milp, z: Floats, rounded: Floats) -> Ints:
    """The fractional columns whose rounding costs something, or breaks a row."""
    program = milp.program
    activity = program.rows @ rounded
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    breaking = abs(program.columns) @ (excess * program.scaling.rows > _BROKEN) > 0
    matters = breaking | (program.linear != 0) | (milp.squares is not None)
    return np.flatnonzero(milp.integer & matters & (np.abs(z - np.rint(z)) > WHOLE))
