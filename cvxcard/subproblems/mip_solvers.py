"""What differs between MIP solvers: what they take, their options, and where their bound is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp

from cvxcard.errors import ModelError
from cvxcard.model.program import Program

_CONIC = frozenset({"quadratic", "second_order"})
_EITHER = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
_PER_CONE = 1 / 15  # of a handover: CVXPY reads the matrix anew for each cone
# HiGHS 1.16's dual-fixing probing, rule 20 of its presolve, cuts off optima of small MILPs.
HIGHS_SAFEGUARDS = {"presolve_rule_off": 1 << 20}


class MipSolver(NamedTuple):
    takes: frozenset[str]  # beyond linear rows
    seconds: str  # the names of its options
    gap: str
    nest: str | None = None  # the keyword under which CVXPY wants them
    bound: Callable[[Any], float] | None = None  # from its raw answer
    interrupted: Callable[[Any], bool] = lambda answer: False
    handover: float = 5e-7  # seconds that CVXPY takes to pass it one matrix entry
    # CVXPY's statuses for a stop at the gap. Where it passes no bound on, they are the proof.
    at_the_gap: tuple[str, ...] = (cp.OPTIMAL,)
    clock: Callable[[float], float] = float  # from seconds to the value of its option
    safeguards: Mapping[str, Any] = {}  # options without which its proofs have been false

    def handover_time(self, entries: int, cones: int) -> float:
        return self.handover * entries * (1 + cones * _PER_CONE)


def _milliseconds(seconds: float) -> int:
    return min(math.ceil(1000 * seconds), 2**31 - 1)


# Best first.
MIP_SOLVERS = {
    "GUROBI": MipSolver(
        _CONIC,
        "TimeLimit",
        "MIPGap",
        None,
        lambda answer: answer["model"].ObjBound,
        lambda answer: answer["model"].Status == 11,
    ),
    "CPLEX": MipSolver(
        _CONIC,
        "timelimit",
        "mip.tolerances.mipgap",
        "cplex_params",
        lambda answer: answer["model"].solution.MIP.get_best_objective(),
        lambda answer: answer["model"].solution.get_status() in (113, 114),
    ),
    "XPRESS": MipSolver(
        _CONIC, "timelimit", "miprelstop", None, lambda answer: answer["model"].attributes.bestbound
    ),
    "COPT": MipSolver(_CONIC, "TimeLimit", "RelGap", None, lambda answer: answer["model"].BestBnd),
    "HIGHS": MipSolver(
        frozenset(),
        "time_limit",
        "mip_rel_gap",
        None,
        lambda answer: answer["info"].mip_dual_bound,
        safeguards=HIGHS_SAFEGUARDS,
    ),
    "SCIP": MipSolver(
        _CONIC,
        "limits/time",
        "limits/gap",
        "scip_params",
        lambda answer: answer["model"].getDualbound(),
        lambda answer: answer["model"].getStatus() == "userinterrupt",
        handover=6e-6,
        at_the_gap=_EITHER,
    ),
    "SCIPY": MipSolver(
        frozenset(),
        "time_limit",
        "mip_rel_gap",
        "scipy_options",
        lambda answer: answer["mip_dual_bound"],
    ),
    "CBC": MipSolver(frozenset(), "maximumSeconds", "allowableFractionGap", at_the_gap=_EITHER),
    "GLPK_MI": MipSolver(frozenset(), "tm_lim", "mip_gap", at_the_gap=_EITHER, clock=_milliseconds),
    # Untested, since it does not run without a licence.
    "MOSEK": MipSolver(
        _CONIC | {"exponential", "power"},
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        "MSK_DPAR_MIO_TOL_REL_GAP",
        "mosek_params",
    ),
}


CONVEX_TIME_LIMITS = {cp.CLARABEL: "time_limit", cp.OSQP: "time_limit", cp.SCS: "time_limit_secs"}


def can_take(name: str, program: Program) -> bool:
    return _needs(program) <= MIP_SOLVERS[name].takes


def suitable_solvers(program: Program, named: str | None) -> list[str]:
    """The user's MIP solver, or else the installed ones that take the program, best first."""
    if named not in MIP_SOLVERS:
        installed = cp.installed_solvers()
        return [name for name in MIP_SOLVERS if name in installed and can_take(name, program)]
    if not can_take(named, program):
        raise ModelError(
            f"The solver {named} cannot handle integers together with "
            f"{_in_words(_needs(program))}. Leave solver out."
        )
    return [named]


def what_to_install(program: Program) -> str:
    needs = _needs(program)
    lack = f"No installed solver handles integers together with {_in_words(needs)}."
    if needs <= _CONIC:
        return f'{lack} Install SCIP with pip install "cvxcard[mip]".'
    if needs <= MIP_SOLVERS["MOSEK"].takes:
        return f"{lack} Install MOSEK, which needs a licence."
    return f"{lack} CVXPY has none that could be installed."


def solver_options(
    name: str, seconds: float, gap: float, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The time limit and the gap in the solver's words, where we know those.

    The user's own options prevail, but for a time limit that is longer than ours.
    """
    if name not in MIP_SOLVERS:
        is_limited = name in CONVEX_TIME_LIMITS and seconds < math.inf
        return {CONVEX_TIME_LIMITS[name]: seconds, **given} if is_limited else dict(given)
    solver = MIP_SOLVERS[name]
    nested = options = {**solver.safeguards, **given}
    if solver.nest is not None:
        nested = options[solver.nest] = dict(given.get(solver.nest, {}))
    if gap < math.inf and solver.gap not in options:
        nested.setdefault(solver.gap, float(gap))
    if seconds < math.inf:
        ours = solver.clock(seconds)
        if solver.seconds in options:
            ours = options[solver.seconds] = min(ours, options[solver.seconds])
        nested[solver.seconds] = min(ours, nested.get(solver.seconds, ours))
    return options


def read_answer(reader: Callable[[Any], float] | None, answer: Any) -> float | None:
    try:
        return None if reader is None else float(reader(answer))
    except Exception:  # the solver has no such figure, or this CVXPY does not pass it on
        return None


def _needs(program: Program) -> set[str]:
    needs: set[str] = {cone.kind for cone in program.cones}
    return needs | {"quadratic"} if program.has_quadratic_cost else needs


def _in_words(needs: set[str]) -> str:
    words = [
        "a quadratic cost" if need == "quadratic" else f"{need.replace('_', '-')} cones"
        for need in sorted(needs)
    ]
    return " and ".join(words) or "linear constraints"
