"""Bounds on the counted columns that cut off no optimum: the big-M values of the rewriting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.cost_forms import convex_from_below, factored
from cvxcard.model.implied import implied_bounds
from cvxcard.model.model import Model
from cvxcard.model.program import Cone, Program
from cvxcard.running.run import Run
from cvxcard.subproblems.simplex import Simplex
from cvxcard.utilities.arrays import Bools, Floats

_LARGEST = 1e5  # in scaled units; a MIP solver's tolerances swallow an entry under a larger M
_MARGIN = 1e-6  # relative; covers the error of the solve that gave a bound
_GUESS = 10.0  # a sparse point's entries are larger than a dense one's, but seldom by more
_NAMED = 4  # the search for bounds gives up after this many failures


class Box(NamedTuple):
    """Bounds on z. `missing` marks the columns known to need one; they may not be all."""

    lower: Floats
    upper: Floats
    missing: Bools


def box_from_constraints(model: Model) -> Box:
    """What the bounds, the pieces and the linear rows imply, without a solve."""
    program, rules = model.program, model.rules
    hull = rules.hull(rules.present, program.lower, program.upper)
    sides = program.row_lower, program.row_upper
    lower, upper = implied_bounds(program.rows, *sides, *hull, thorough=True)
    reach = _LARGEST * program.scaling.columns
    # Only a column with a choice of pieces needs an M, and only on the sides that differ.
    missing = np.zeros((2, program.size), bool)
    for side, ends in enumerate((rules.low, -rules.high)):
        innermost = np.where(rules.present, ends, -np.inf).max(axis=0, initial=-np.inf)
        missing[side, rules.columns] = innermost > ends.min(axis=0, initial=np.inf)
    missing &= np.array([-lower, upper]) > reach
    return Box(
        np.where(missing[0], -np.inf, lower),
        np.where(missing[1], np.inf, upper),
        missing[0] | missing[1],
    )


def derive_box(run: Run) -> Box:
    """Each bound still missing is the column's extreme among points as good as the best one."""
    model = run.model
    lower, upper, wanted = box_from_constraints(model)
    if not wanted.any():
        return Box(lower, upper, wanted)
    program, sizes = model.program, model.program.scaling.columns
    level = run.cost - model.rules.lowest_price
    level_set = _level_set(program, level)
    solver = run.solver_for(level_set) if level_set.cones else Simplex(level_set, run.deadline)
    missing = np.zeros(program.size, bool)
    for column in np.flatnonzero(wanted):
        for ends, sign in ((lower, 1.0), (upper, -1.0)):
            if np.isinf(ends[column]):
                run.check_time()
                direction = np.zeros(program.size)
                direction[column] = sign / (sizes[column] * solver.program.scaling.cost)
                least = solver.solve(linear=direction).bound * solver.program.scaling.cost
                if abs(least) <= _LARGEST:
                    ends[column] = sign * (least - _MARGIN * (1 + abs(least))) * sizes[column]
                else:
                    missing[column] = True
        if missing.sum() >= _NAMED:
            break
    return Box(lower, upper, missing)


def guess_box(model: Model, box: Box, points: list[Floats]) -> Box:
    """The box, closed at some times the largest entry of these points. It is fit for no proof."""
    columns, sizes = model.rules.columns, model.program.scaling.columns
    largest = max((np.abs(z / sizes)[columns].max(initial=0.0) for z in points), default=0.0)
    reach = _GUESS * (largest or 1.0) * sizes
    low, high = np.clip(0.0, box.lower, box.upper) + np.array([-reach, reach])
    # A piece that starts far out, as under a large minimum size, must stay within reach.
    rules = model.rules
    starts = np.where(rules.present, np.clip(0.0, rules.low, rules.high), 0.0)
    low[columns] = np.minimum(low[columns], _GUESS * starts.min(axis=0))
    high[columns] = np.maximum(high[columns], _GUESS * starts.max(axis=0))
    return Box(
        np.where(box.missing & np.isinf(box.lower), low, box.lower),
        np.where(box.missing & np.isinf(box.upper), high, box.upper),
        box.missing,
    )


def request_for_bounds(model: Model, box: Box) -> str:
    columns = np.flatnonzero(box.missing)
    names = ", ".join(model.name_of(column) for column in columns[:_NAMED])
    more = " and maybe more entries" if len(columns) >= _NAMED else ""
    return (
        f"The MIP rewriting needs bounds on {names}{more}: neither the constraints nor the cost "
        "imply any. Add bounds that no optimum exceeds, such as cp.abs(x) <= 100."
    )


def _level_set(program: Program, level: float) -> Program:
    """The constraints, and a cost of at most `level`, with nothing left to minimise."""
    convex = convex_from_below(program, *program.implied_bounds)
    bare = program.without_cost()
    worth = program.scaling.cost
    room = (level - convex.constant + _MARGIN * abs(level)) * worth + _MARGIN
    if not np.isfinite(room):
        return bare
    slope = sp.csr_array(convex.linear[None, :] * worth)
    if not convex.hessian.diagonal.any():
        return bare.with_rows(slope, np.array([-np.inf]), np.array([room]))
    # |Fz|^2 / 2 <= t is |(t - 1/2, Fz)| <= t + 1/2, for t = room - slope z.
    factor = factored(convex.hessian) * np.sqrt(worth)
    offset = np.append([room + 0.5, room - 0.5], np.zeros(factor.shape[0]))
    return bare.with_cones(
        sp.vstack([-slope, -slope, factor]), offset, (Cone("second_order", len(offset)),)
    )
