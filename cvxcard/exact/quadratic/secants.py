"""Lagrangian relaxation of second-order cones: one quadratic in the cost, for the compiled tree.

While its head h lies in [l, u], the cone |b| <= h implies (|b|^2 + l u) / (l + u) - h <= 0. That is
exact where h is constant, and otherwise misses by at most (u - l)^2 / 4 / (l + u). These quadratics
go into the cost at fixed multipliers, which leaves a relaxation with linear constraints.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.hessian import Factor, split_squares
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Bools, Floats, Ints

_MOST_CONES = 8  # each one whose head varies multiplies the subtrees


class Heads(NamedTuple):
    """By cone: its head is slope * z[column] + offset."""

    row: Ints
    column: Ints
    slope: Floats
    offset: Floats
    is_idle: Bools  # nothing else holds the column, so it may as well be at its bound

    def ends(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        ends = np.where(self.slope == 0, 0.0, [lower[self.column], upper[self.column]])
        low, high = np.sort(ends * self.slope + self.offset, axis=0)
        return np.where(self.is_idle, high, low).clip(min=0), high.clip(min=0)

    @property
    def varies(self) -> Bools:
        return (self.slope != 0) & ~self.is_idle


def heads_of(model: Model) -> Heads | None:
    """None unless the cones are a few second-order ones, with at most one column in each head."""
    program = model.program
    if len(program.cones) > _MOST_CONES or any(c.kind != "second_order" for c in program.cones):
        return None
    row = np.cumsum([0, *(cone.size for cone in program.cones)])[:-1]
    heads = program.cone_rows[row].toarray()
    if np.any(np.count_nonzero(heads, axis=1) > 1):
        return None
    column = np.argmax(heads != 0, axis=1)
    held = np.concatenate([program.rows.indices, program.cone_rows.indices, model.rules.columns])
    is_idle = np.bincount(held, minlength=program.size) == 1
    is_idle &= (program.linear == 0) & (program.hessian.diagonal == 0)
    return Heads(row, column, heads.sum(axis=1), program.cone_offset[row], is_idle[column])


def has_linear_cost(model: Model) -> bool:
    return not model.program.has_quadratic_cost and not model.rules.prices.any()


def cone_multipliers(run: Run, heads: Heads) -> Floats:
    """The best point's; zero if they cannot be had."""
    assert run.best is not None
    program, best = run.model.program, run.best.solution
    if len(best.cone_duals) != len(program.cone_offset):  # a search's own fit may lack them
        bounds = run.model.rules.bounds(run.best.support, program.lower, program.upper)
        best = run.solver.solve(*bounds)
    if len(best.cone_duals) != len(program.cone_offset):
        return np.zeros(len(heads.row))
    return best.cone_duals[heads.row].clip(min=0)


def without_cones(program: Program, heads: Heads, multipliers: Floats) -> Program:
    """The relaxation within the program's bounds, which must be finite for each head."""
    low, high = heads.ends(program.lower, program.upper)
    weights = multipliers / np.where(high > 0, low + high, 1.0)
    by_row = np.repeat(weights, [cone.size for cone in program.cones])
    by_row[heads.row] = 0.0
    used = np.flatnonzero(by_row)
    body = sp.csr_array(sp.diags_array(np.sqrt(2 * by_row[used])) @ program.cone_rows[used])
    offset = np.sqrt(2 * by_row[used]) * program.cone_offset[used]
    diagonal, factor = split_squares(body)
    columns = np.flatnonzero(abs(factor).sum(axis=0))
    hessian = program.hessian.plus_diagonal(diagonal)
    if len(columns):
        hessian = replace(hessian, terms=(*hessian.terms, Factor(columns, factor[:, columns], 1.0)))
    slopes = np.where(heads.varies, multipliers * heads.slope, 0.0)
    levels = weights * low * high - multipliers * np.where(heads.varies, heads.offset, high)
    idle = heads.column[heads.is_idle & (heads.slope != 0)]
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[idle] = upper[idle] = 0.0
    return replace(
        program.without_cones(),
        hessian=hessian,
        linear=program.linear + offset @ body - np.bincount(heads.column, slopes, program.size),
        constant=program.constant + offset @ offset / 2 + levels.sum(),
        lower=lower,
        upper=upper,
        units=None,
    )
