"""Bounds on the counted columns that cut off no optimum: the big-M values of the rewriting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.exact.nodes.extremes import FARTHEST, Extremes
from cvxcard.model.implied import implied_bounds
from cvxcard.model.model import Model
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Bools, Floats

_GUESS = 10.0  # a sparse point's entries are larger than a dense one's, but seldom by more
_NAMED = 4  # the search for bounds gives up after this many failures


class Box(NamedTuple):
    """Bounds on z. `missing` marks the columns known to need one; they may not be all."""

    lower: Floats
    upper: Floats
    missing: Bools


def box_from_constraints(model: Model) -> Box:
    """What the bounds, the disjuncts and the linear rows imply, without a solve."""
    program, rules = model.program, model.rules
    hull = rules.relaxed_bounds(program)
    sides = program.row_lower, program.row_upper
    lower, upper = implied_bounds(program.rows, *sides, *hull, thorough=True)
    reach = FARTHEST * program.scaling.columns
    # Only a column with a choice of disjuncts needs an M, and only on the sides that differ.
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
    """The box from the constraints, with each missing bound taken from the `Extremes`."""
    lower, upper, wanted = box_from_constraints(run.model)
    if not wanted.any():
        return Box(lower, upper, wanted)
    extremes, missing = Extremes(run), np.zeros(len(wanted), bool)
    for column in np.flatnonzero(wanted).tolist():
        for ends, sign in ((lower, 1.0), (upper, -1.0)):
            if np.isinf(ends[column]):
                ends[column] = extremes.of(column, sign)
                missing[column] |= np.isinf(ends[column])
        if missing.sum() >= _NAMED:
            break
    return Box(lower, upper, missing)


def guess_box(model: Model, box: Box, points: list[Floats]) -> Box:
    """The box, closed at some times the largest entry of these points. It is fit for no proof."""
    columns, sizes = model.rules.columns, model.program.scaling.columns
    largest = max((np.abs(z / sizes)[columns].max(initial=0.0) for z in points), default=0.0)
    reach = _GUESS * (largest or 1.0) * sizes
    low, high = np.clip(0.0, box.lower, box.upper) + np.array([-reach, reach])
    # A disjunct that starts far out, as under a large minimum size, must stay within reach.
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
