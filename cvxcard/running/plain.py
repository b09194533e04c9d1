"""A problem without any rule is CVXPY's to solve."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxcard.atoms.rule_atom import as_array
from cvxcard.bridge.survey import check_data
from cvxcard.errors import ModelError
from cvxcard.result import Result, Status
from cvxcard.running.log import relative_gap
from cvxcard.running.options import OWN_OPTIONS

_STATUS: dict[str, Status] = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "feasible",
    cp.USER_LIMIT: "feasible",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
}


def solve_plainly(problem: cp.Problem, options: Mapping[str, Any], started: float) -> Result:
    for root in (problem.objective.expr, *problem.constraints):
        check_data(root)
    try:
        problem.solve(**{key: value for key, value in options.items() if key not in OWN_OPTIONS})
    except cp.DCPError as error:
        raise ModelError(str(error)) from error
    worst = -math.inf if isinstance(problem.objective, cp.Maximize) else math.inf
    status = _STATUS.get(problem.status, "not_found")
    value = worst if status in ("not_found", "infeasible") else float(problem.value)
    bound = -worst if status in ("feasible", "not_found") else value
    stored = tuple((v.id, v.name(), v.shape, _copy(v)) for v in problem.variables())
    seconds = time.perf_counter() - started
    result = Result(status, value, bound, relative_gap(value, bound), "auto", seconds, (), stored)
    problem.solver_stats.extra_stats = result
    return result


def _copy(variable: cp.Variable) -> Any:
    if variable.value is None:
        return None
    return variable.value.copy() if variable.is_complex() else as_array(variable.value).copy()
