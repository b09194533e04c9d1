"""Which solver takes the convex subproblems."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxcard.errors import ModelError
from cvxcard.model.model import Model
from cvxcard.subproblems.as_cvxpy import cone_constraints
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS
from cvxcard.utilities.quiet import no_warnings


def choose_solver(
    model: Model, name: str | None, options: Mapping[str, Any], proving: bool
) -> SolverChoice:
    """The user's solver, unless it was named for the MIP rewriting."""
    if name in MIP_SOLVERS and (proving or model.integer.any()):
        return SolverChoice()
    if name not in (None, cp.CLARABEL):
        _require_able(model, name, options)
    return SolverChoice(name, options)


def _require_able(model: Model, name: str | None, options: Mapping[str, Any]) -> None:
    """Try the solver and its options on a tiny problem of the same kind."""
    program = model.program
    cones = tuple({cone.kind: cone for cone in program.cones}.values())
    if name == cp.OSQP and not cones:
        return
    x = cp.Variable(1 + sum(cone.size for cone in cones))
    cost = cp.sum_squares(x) if program.has_quadratic_cost else cp.sum(x)
    problem = cp.Problem(cp.Minimize(cost), [x >= 0, *cone_constraints(x, 1, cones)])
    try:
        problem.get_problem_data(name, solver_opts={})
    except cp.SolverError as error:
        needs = [f"{cone.kind.replace('_', '-')} cones" for cone in cones] or ["a quadratic cost"]
        raise ModelError(
            f"The solver {name} cannot handle this model, which has {' and '.join(needs)}. "
            "Leave solver out, or choose CLARABEL."
        ) from error
    try:
        with no_warnings():
            if options:
                problem.solve(solver=name, **options)
    except Exception as error:  # each solver has its own
        raise ModelError(
            f"The solver {name} refuses the options {dict(options)}: {error}"
        ) from error
