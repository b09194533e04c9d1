"""Optimisation-based bound tightening: how far a column can go in a point that is no worse."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.model.cost_forms import convex_from_below, factored
from cvxcard.model.program import Program
from cvxcard.model.standard_form import Cone
from cvxcard.running.run import Run
from cvxcard.subproblems.simplex import Simplex
from cvxcard.utilities.tolerances import LOW_ACCURACY

FARTHEST = 1e5  # in scaled units; a MIP solver's tolerances swallow an entry under a larger M


class Extremes:
    """Of the columns, over the convex constraints and among points as good as the best one."""

    def __init__(self, run: Run) -> None:
        program = _level_set(run.model.program, run.cost - run.model.rules.lowest_price)
        self._run = run
        self._solver = run.solver_for(program) if program.cones else Simplex(program, run.deadline)

    def of(self, column: int, sign: float) -> float:
        """A lower bound for a `sign` of 1, and an upper one for -1; infinite if none is of use."""
        self._run.check_time()
        size = self._run.model.program.scaling.columns[column]
        cost_weight = self._solver.program.scaling.cost
        direction = np.zeros(self._solver.program.size)
        direction[column] = sign / (size * cost_weight)
        least = self._solver.solve(linear=direction).bound * cost_weight
        if not abs(least) <= FARTHEST:
            return -sign * np.inf
        return sign * (least - LOW_ACCURACY * (1 + abs(least))) * size


def _level_set(program: Program, level: float) -> Program:
    """The constraints, and a cost of at most `level`, with nothing left to minimise."""
    convex = convex_from_below(program, *program.implied_bounds)
    bare = program.without_cost()
    cost_weight = program.scaling.cost
    room = (level - convex.constant + LOW_ACCURACY * abs(level)) * cost_weight + LOW_ACCURACY
    if not np.isfinite(room):
        return bare
    slope = sp.csr_array(convex.linear[None, :] * cost_weight)
    if not convex.has_quadratic_cost:
        return bare.with_rows(slope, np.array([-np.inf]), np.array([room]))
    # |Fz|^2 / 2 <= t is |(t - 1/2, Fz)| <= t + 1/2, for t = room - slope z.
    factor = factored(convex.hessian) * np.sqrt(cost_weight)
    offset = np.append([room + 0.5, room - 0.5], np.zeros(factor.shape[0]))
    return bare.with_cones(
        sp.vstack([-slope, -slope, factor]), offset, (Cone("second_order", len(offset)),)
    )
