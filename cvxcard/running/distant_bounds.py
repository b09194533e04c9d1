"""What a proof is worth beside a distant bound, such as x <= 1e9 where x is near 1.

Every solver takes a slope below its tolerance for none. Along a flat direction that runs on to a
distant bound, such a slope can still gain more than the whole cost.
"""

from __future__ import annotations

import math

import numpy as np

from cvxcard.model.program import DISTANT
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Ints
from cvxcard.utilities.tolerances import FEASIBILITY

_PERTURBATION = 1e-4  # in scaled units: a slope that any solver sees
_SMALL = 2e4  # entries; on a larger model only a proof pays for two more convex solves


def allow_for_unseen_slopes(run: Run) -> None:
    if run.model.ratio or not math.isfinite(run.bound):  # a ratio's subproblems have their own
        return
    if gain := unseen_gain(run, may_solve=run.finished or run.model.program.entries < _SMALL):
        run.bound = min(run.bound, run.cost) - gain


def unseen_gain(run: Run, may_solve: bool = True) -> float:
    """What such slopes may gain. It is zero if the cost rises in every far direction."""
    model, program = run.model, run.model.program
    is_sum_of_squares = model.floor == 0 and model.smooth is None  # where flat, it is exactly so
    if is_sum_of_squares or not program.has_distant_sides:
        return 0.0
    reach = np.abs(program.implied_bounds) / program.scaling.columns
    sides = np.append(reach, np.abs([program.row_lower, program.row_upper]) * program.scaling.rows)
    # A column without a bound of its own may go as far as a row lets it.
    reach = reach.max(axis=0).clip(max=sides[sides < np.inf].max(initial=0.0))[: model.lifted.start]
    distant = np.flatnonzero(reach > DISTANT)
    if not len(distant) or (may_solve and _stay_near(run, distant)):
        return 0.0
    return float(FEASIBILITY * reach.sum() / program.scaling.cost)


def _stay_near(run: Run, columns: Ints) -> bool:
    """Whether the relaxation keeps these columns near, under a random slope and its opposite."""
    program, rules = run.model.program, run.model.rules
    sizes, slope = program.scaling.columns[columns], np.zeros(program.size)
    slope[columns] = _PERTURBATION * run.rng.normal(size=len(sizes)) / sizes / program.scaling.cost
    bounds = rules.relaxed_bounds(program)
    for linear in (program.linear + slope, program.linear - slope):
        found = run.solver.solve(*bounds, linear=linear)
        if not found.solved or np.any(np.abs(found.z[columns]) > DISTANT * sizes):
            return False
    return True
