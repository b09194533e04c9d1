"""Fractional diving: fix a share of the fractional columns at a time, and solve again."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxcard.running.run import Run
from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.utilities.arrays import Bools, Floats, Ints

_SHARE = 0.25  # of the troubling columns are fixed at once, so the solves grow as their logarithm
_HURRY, _SHARE_IN_A_HURRY = 30, 0.7  # with no point, and time for fewer solves than a dive takes
_MOST_SOLVES = 150  # a dive that needs more is going round in circles
_BROKEN = 1e-7  # in scaled units


def dive(milp: Milp, bounds: tuple[Floats, Floats]) -> None:
    """Round the root within these bounds, and offer the result to the run."""
    # Binaries go up, as an entry left free seldom makes the rest infeasible.
    upward = milp.program.upper == 1
    troubling = partial(_troubling, milp)
    z = round_in_turns(milp.run, milp.relaxed, milp.root.z, bounds, troubling, upward)
    if z is not None:
        milp.offer(milp.rounded(z))


def round_in_turns(
    run: Run,
    solver: ConvexSolver,
    z: Floats,
    bounds: tuple[Floats, Floats],
    troubling: Callable[[Floats], Ints],
    upward: Bools,
) -> Floats | None:
    """Round the clearest cases, to the nearest whole number or `upward`, and solve again.

    Where that is infeasible it rounds half as many, and at last one column the other way.
    """
    lower, upper = bounds
    fixed, up, flipped = np.zeros(0, np.int64), np.zeros(0, bool), False
    share = _SHARE
    for _ in range(_MOST_SOLVES):
        run.check_time(grace=True)
        if not len(fixed):
            if not len(fixed := troubling(z)):
                return z
            fraction = z[fixed] % 1
            up = upward[fixed] | (fraction > 0.5)
            doubt = np.where(up, 1 - fraction, fraction)
            order = np.argsort(doubt, kind="stable")[: max(1, int(share * len(fixed)))]
            fixed, up, flipped = fixed[order], up[order], False
        low, high = lower.copy(), upper.copy()
        low[fixed] = high[fixed] = np.floor(z[fixed]) + up
        left, trial = run.seconds_left(), solver.solve(low, high)
        if not run.best and run.seconds_left() < _HURRY * (left - run.seconds_left()):
            share = _SHARE_IN_A_HURRY
        if trial.solved:
            z, lower, upper, fixed = trial.z, low, high, fixed[:0]
        elif len(fixed) > 1:
            fixed, up = fixed[: len(fixed) // 2], up[: len(fixed) // 2]
        elif flipped:
            break
        else:
            up, flipped = ~up, True
    return None


def _troubling(milp: Milp, z: Floats) -> Ints:
    """The fractional columns whose rounding costs something, or breaks a row."""
    program = milp.program
    activity = program.rows @ milp.rounded(z)
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    breaking = abs(program.columns) @ (excess * program.scaling.rows > _BROKEN) > 0
    matters = breaking | (program.linear != 0) | (milp.squares is not None)
    matters[: len(milp.run.model.integer)] = True
    return np.flatnonzero(milp.integer & matters & (np.abs(z - np.rint(z)) > WHOLE))
