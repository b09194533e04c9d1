"""What a finished run may claim: the checked point, its bound and its status."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

from cvxcard.bridge.checking.check import is_zero, place_and_check
from cvxcard.bridge.parse import Parsed
from cvxcard.bridge.write_back import present_values, values_kept
from cvxcard.result import Result, Status
from cvxcard.running.algorithm import Repaired
from cvxcard.running.log import relative_gap
from cvxcard.running.run import Run
from cvxcard.subproblems.support import Point

_CANCELLING = 4e-15  # of the constant of expanded squares: a few roundings
_EQUAL = 1e-9  # relative; a bound this near is reported as the value itself
# Times the accuracy of a solve: how near to zero a value and its bound must be to count as zero.
_AT_ZERO = 4.0  # each of the two may be off, on either side
_EXACT_FIT = 1e-6  # a residual that is zero is so to rounding, and its square far below


def conclude(parsed: Parsed, run: Run, name: str) -> tuple[Result, Point | None]:
    """The result for the best point that passes the user's own constraints, and that point."""
    objective, variables = parsed.model.objective, parsed.problem.variables()
    values: list[Any] = [None] * len(variables)
    point, value = None, objective.sense * math.inf
    # A point that we hold refutes any bound above it, even if the check then turns it down.
    bound = objective.value(min(run.bound, run.cost))
    with values_kept(variables):
        for candidate in [] if run.unbounded else run.points:
            checked = place_and_check(parsed, candidate.solution.z, candidate.support)
            if checked is not None:
                point, value, values = candidate, checked, present_values(variables)
                bound = _trusted_bound(parsed, run, point, value)
                break

    status: Status
    if run.unbounded:
        status, value, bound = "unbounded", -value, -value
    elif point is None:
        status = "infeasible" if bound == value else "not_found"
    else:
        status = "optimal" if relative_gap(value, bound) <= run.options.gap else "feasible"

    stored = [(v.id, v.name(), v.shape, x) for v, x in zip(variables, values, strict=True)]
    seconds = time.perf_counter() - run.started
    gap = relative_gap(value, bound)
    counted = parsed.counted_parameters
    history = tuple(run.history)
    parameters = tuple(zip([p.id for p in counted], present_values(counted), strict=True))
    result = Result(status, value, bound, gap, name, seconds, history, tuple(stored), parameters)
    return replace(result, repaired=isinstance(point, Repaired), stopped=run.stopped), point


def _trusted_bound(parsed: Parsed, run: Run, point: Point, value: float) -> float:
    """The run's bound in the user's terms, given the user's own value of the point."""
    model, objective = run.model, run.model.objective
    cost = objective.cost(value)
    run.test_bound(cost)
    if model.ratio is not None:  # the program's tolerances are not in the ratio's units
        return objective.value(min(run.bound, run.cost, cost))
    floor = model.floor + model.rules.lowest_price
    # Expanded squares cancel against their constant; what our arrays overstate is in doubt too.
    doubt = _CANCELLING * abs(model.program.constant) + max(point.cost - cost, 0.0)
    doubt += model.cost_tolerance if model.program.cones else 0.0
    lowest = min(max(min(run.bound, run.cost) - doubt, floor), cost)
    if cost - lowest <= _EQUAL * min(abs(cost), abs(objective.cost(0.0) - cost)):
        return value
    # No relative gap closes at a value of zero, so there the accuracy of a solve decides.
    at_zero = max(abs(objective.cost(0.0) - end) for end in (cost, lowest))
    is_least_squares = model.floor == 0 and model.program.constant != 0 and model.smooth is None
    tolerance = model.cost_tolerance * (_EXACT_FIT if is_least_squares else _AT_ZERO)
    closed = at_zero <= tolerance and is_zero(parsed, point.solution.z, value)
    return value if closed else objective.value(lowest)
