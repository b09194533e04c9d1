"""A problem without any rule is CVXPY's to solve. Its answer is checked like any other."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxcard.bridge.checking.check import is_met
from cvxcard.bridge.reading.survey import check_data, is_discrete
from cvxcard.bridge.write_back import attach, present_values, write_back
from cvxcard.errors import ModelError
from cvxcard.result import Result, Status
from cvxcard.running.log import relative_gap
from cvxcard.running.options import OWN_OPTIONS, Options
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS, solver_options

_STATUS: dict[str, Status] = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "feasible",
    cp.USER_LIMIT: "feasible",
    cp.INFEASIBLE: "infeasible",
    cp.UNBOUNDED: "unbounded",
}
_TIME_LIMITS = {cp.CLARABEL: "time_limit", cp.OSQP: "time_limit", cp.SCS: "time_limit_secs"}


def is_tuned(options: Options) -> bool:
    """Whether the user has set the options of a solver that can keep a time limit itself."""
    return bool(options.solver_options) and options.solver in _TIME_LIMITS


def solve_plainly(problem: cp.Problem, options: Mapping[str, Any], started: float) -> Result | None:
    """None if CVXPY's point fails the check, or if it has no solver for the problem's integers."""
    for root in (problem.objective.expr, *problem.constraints):
        check_data(root)
    given = {key: value for key, value in options.items() if key not in OWN_OPTIONS}
    try:
        problem.solve(**_with_time_limit(problem, given, options.get("time_limit")))
    except cp.DCPError as error:
        raise ModelError(str(error)) from error
    except cp.SolverError:
        if is_discrete(problem) and not given.get("solver"):
            return None
        raise
    status = _STATUS.get(problem.status, "not_found")
    if status in ("optimal", "feasible") and not is_met(problem):
        # A solver that the user's own options have stopped is not asked again.
        return give_up(problem, started) if problem.status == cp.USER_LIMIT else None
    result = _result(problem, status, started)
    if status != "optimal" and result.seconds >= (options.get("time_limit") or math.inf):
        result = replace(result, stopped="time_limit")
    problem.solver_stats.extra_stats = result
    return result


def give_up(problem: cp.Problem, started: float) -> Result:
    warnings.warn(
        "CVXPY found no point that meets the constraints. Name a more accurate solver, or tighten "
        "its tolerances.",
        stacklevel=3,
    )
    write_back(problem, "not_found", _worst(problem), {})
    result = _result(problem, "not_found", started)
    attach(problem, result, "CVXCARD", result.seconds, 0)
    return result


def _with_time_limit(
    problem: cp.Problem, given: dict[str, Any], seconds: float | None
) -> dict[str, Any]:
    """The options that make CVXPY's solver keep the limit, as far as we know its name for it."""
    if seconds is None:
        return given
    if not (name := given.get("solver")) and is_discrete(problem):
        kind = [name for name in MIP_SOLVERS if name in cp.installed_solvers()]
        name = next((name for name in kind if _is_accepted(problem, name, given)), None)
    name = str(name or ("" if is_discrete(problem) else cp.CLARABEL)).upper()
    if name in MIP_SOLVERS:
        return solver_options(name, seconds, math.inf, given) | {"solver": name}
    if name not in _TIME_LIMITS:
        return given
    return {_TIME_LIMITS[name]: seconds} | given | {"solver": name}


def _is_accepted(problem: cp.Problem, name: str, given: dict[str, Any]) -> bool:
    try:
        problem.get_problem_data(name, gp=bool(given.get("gp")), solver_opts={})
    except (cp.SolverError, cp.DCPError):
        return False
    return True


def _worst(problem: cp.Problem) -> float:
    return -math.inf if isinstance(problem.objective, cp.Maximize) else math.inf


def _result(problem: cp.Problem, status: Status, started: float) -> Result:
    worst, variables = _worst(problem), problem.variables()
    value = worst if status in ("not_found", "infeasible") else float(problem.value)
    bound = -worst if status in ("feasible", "not_found") else value
    values = zip(variables, present_values(variables), strict=True)
    stored = tuple((v.id, v.name(), v.shape, x) for v, x in values)
    seconds = time.perf_counter() - started
    return Result(status, value, bound, relative_gap(value, bound), "auto", seconds, (), stored)
