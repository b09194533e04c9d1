"""The MIP rewriting as a problem of the user's own."""

from __future__ import annotations

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxcard.bridge.parse import Parser
from cvxcard.bridge.reading import survey
from cvxcard.errors import ModelError
from cvxcard.exact.big_m import box_from_constraints, derive_box, request_for_bounds
from cvxcard.exact.rewriting import rewrite
from cvxcard.executing import execute
from cvxcard.model.cost_forms import solver_friendly
from cvxcard.running.options import Options
from cvxcard.running.run import Run
from cvxcard.strategies.auto import Auto
from cvxcard.subproblems.as_cvxpy import constraint_list, cost_expression


def to_mip(problem: cp.Problem) -> cp.Problem:
    """The problem with its counts and minimum sizes written with boolean variables.

    Any solver for mixed-integer programs can solve the result. That sets the problem's own
    variables, and gives the same optimal value. Parameters are frozen at their present values.

    The big-M values follow from the constraints. Where they do not, a search finds a good point,
    and they follow from its cost: they then stay valid only while that point stays feasible.

    Args:
        problem: The problem with its rules. It is left as it was.

    Returns:
        A new `cp.Problem`.

    Raises:
        ModelError: If an entry needs bounds, a set has no CVXPY form, or the cost is a ratio.
    """
    survey.require_problem(problem)
    parsed = Parser(problem, as_written=True).parse()
    model = parsed.model
    if model.ratio:
        raise ModelError(
            'A ratio cannot be written into one MIP. Solve it with algorithm="exact", or bound '
            "its denominator and optimise its numerator."
        )
    if model.sets:
        raise ModelError(
            "A set that is known only by its projection cannot be written into a MIP. Give the "
            "set a CVXPY form, or state it with ordinary constraints."
        )
    box = box_from_constraints(model)
    if box.missing.any():
        arguments = (Options(), time.perf_counter())
        searched = not model.integer.any()
        box = derive_box(execute(model, Auto(), *arguments) if searched else Run(model, *arguments))
    if box.missing.any():
        raise ModelError(request_for_bounds(model, box))

    rewriting = rewrite(model, box)
    program = rewriting.program
    hessian = program.hessian.plus_diagonal(program.hessian.deficit)
    program = replace(program, hessian=solver_friendly(hessian, np.ones(program.size)))
    parts = [cp.vec(variable, order="F") for variable in parsed.layout.variables]
    if auxiliary := model.program.size - parsed.layout.size:
        parts.append(cp.Variable(auxiliary, name="auxiliary"))
    if rewriting.binaries:
        parts.append(cp.Variable(rewriting.binaries, boolean=True, name="chosen"))
    z = cp.hstack(parts)

    if model.objective.root:  # the program holds the square of this
        frozen = {id(p): cp.Constant(p.value) for p in problem.objective.parameters()}
        objective = type(problem.objective)(problem.objective.expr.tree_copy(frozen))
    else:
        cost = cost_expression(program, z) + model.objective.offset
        objective = cp.Minimize(cost) if model.objective.sense > 0 else cp.Maximize(-cost)
    constraints = constraint_list(program, z)
    constraints += [part.whole == part.expression() for part in parsed.restated.parts]
    if model.rules.is_contradictory:  # some solvers skip a row without entries
        constraints += [z[0] <= 0, z[0] >= 1]
    return cp.Problem(objective, constraints)
