"""Adds the CVXPY form of a convex set to a program."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcard.atoms.within import within
from cvxcard.bridge.parse import Parser
from cvxcard.bridge.restating.restated import convex_forms
from cvxcard.model.model import Membership
from cvxcard.model.program import Program
from cvxcard.sets.linear import inequalities
from cvxcard.utilities.arrays import Floats, Ints


def with_form(program: Program, member: Membership) -> Program | None:
    """The program with z[columns] in the set; None if the set has no CVXPY form."""
    columns, the_set = member
    if (linear := inequalities(the_set, columns.shape)) is not None:
        return _with_linear(program, columns.ravel(), *linear)
    x = cp.Variable(columns.shape)
    constraint = within(x, the_set)
    forms = convex_forms(constraint)
    if any(form is constraint for form in forms):
        return None
    parsed = Parser(cp.Problem(cp.Minimize(cp.sum(x)), forms)).parse()
    form, own = parsed.model.program, parsed.layout.span(x)
    place, extra = np.full(form.size, -1), np.full(form.size - x.size, np.inf)
    place[own] = columns.ravel(order="F")
    place[place < 0] = program.size + np.arange(len(extra))
    program = program.with_columns(-extra, extra)
    bounds, rows = (form.lower, form.upper), (form.rows, form.row_lower, form.row_upper)
    program = _with_linear(program, place, *bounds, *rows)
    if not form.cones:
        return program
    return program.with_cones(_placed(form.cone_rows, place, program), form.cone_offset, form.cones)


def _with_linear(
    program: Program, place: Ints, low: Floats, high: Floats, rows: Any, least: Floats, most: Floats
) -> Program:
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[place], upper[place] = np.maximum(lower[place], low), np.minimum(upper[place], high)
    program = replace(program, lower=lower, upper=upper)
    return program.with_rows(_placed(rows, place, program), least, most) if len(least) else program


def _placed(matrix: Any, place: Ints, program: Program) -> Any:
    """The matrix with its columns moved to their places in the program."""
    matrix = sp.coo_array(matrix)
    entries = (matrix.data, (matrix.row, place[matrix.col]))
    return sp.csr_array(entries, shape=(matrix.shape[0], program.size))
