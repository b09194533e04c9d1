"""Adds the cost's terms that are not quadratic to a program."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxcard.bridge import lowering
from cvxcard.bridge.builder import Builder
from cvxcard.bridge.smooth import smooth_part
from cvxcard.bridge.variables import Layout
from cvxcard.model.hessian import Explicit
from cvxcard.model.model import Smooth
from cvxcard.model.program import Program
from cvxcard.utilities.arrays import Floats


def with_cost_terms(
    base: Program, terms: list[tuple[cp.Expression, Floats]], layout: Layout
) -> tuple[Program, Smooth, bool]:
    """The program with columns, rows and cones for the terms at its end; the terms; if exact."""
    builder = Builder(base.lower, base.upper)
    cost = lowering.lower(terms, [], layout, builder, base)
    added = builder.program(base.hessian, base.linear, base.constant + cost.constant)[0]
    linear, hessian = added.linear, added.hessian
    linear[cost.columns] += cost.linear
    if cost.quadratic is not None and cost.quadratic.nnz:
        term = Explicit(cost.columns, cost.quadratic, np.ones(len(cost.columns)), 1.0)
        hessian = replace(hessian, terms=(*hessian.terms, term))
    program = base.with_columns(added.lower[base.size :], added.upper[base.size :])
    program = program.with_rows(added.rows, added.row_lower, added.row_upper)
    program = program.with_cones(added.cone_rows, added.cone_offset, added.cones)
    program = replace(
        program,
        hessian=hessian,
        linear=linear,
        constant=added.constant,
        lower=added.lower,
        upper=added.upper,
    )
    return program, smooth_part(base, terms, layout), cost.exact
