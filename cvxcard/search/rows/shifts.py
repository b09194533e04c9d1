"""Least squares in which each counted column shifts one residual, as for outliers.

Whatever the spelling, the cost is then sum(w * (shift + A x + b)^2) / 2, plus a quadratic in the
few other columns x. A free shift takes its row out of the fit: this is least trimmed squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.csr import row_entries
from cvxcard.model.model import Model
from cvxcard.utilities.arrays import Floats, Ints

_ROWS_FOR_A_COLUMN = 3  # with fewer, the rows that are kept can hardly outvote the others
_MOST_COLUMNS = 200  # each step solves a system of this order for each start
_SEPARABLE = 1e-12  # the coupling between shifts that is only rounding


class Shifts(NamedTuple):
    """In units in which every w is one."""

    slots: Ints  # the shifts, as places in the rules
    others: Ints  # the columns x
    sizes: Floats  # a shift here is this times the model's, less the value that counts as zero
    matrix: Floats  # A
    offset: Floats  # b
    quadratic: Floats  # of the remaining cost, x' quadratic x / 2 + linear' x
    linear: Floats


def shift_slots(model: Model) -> Ints | None:
    """The columns of the widest limit, or all counted ones, if they are shifts."""
    program, rules = model.program, model.rules
    slots = np.arange(rules.size)
    if len(rules.most):
        units, _ = row_entries(rules.weights, np.argmax(np.diff(rules.weights.indptr)))
        slots = np.unique(rules.slot[np.isin(rules.entries.unit, units)])
    others, columns = program.size - len(slots), rules.columns[slots]
    if program.cones or not 0 < others <= min(_MOST_COLUMNS, len(slots) / _ROWS_FOR_A_COLUMN):
        return None
    curvature = program.hessian.diagonal[columns]
    if not program.hessian.terms or curvature.min() <= 0 or program.columns[columns].nnz:
        return None
    probe = np.zeros(program.size)
    probe[columns] = (2 + np.cos(np.arange(len(slots)))) / np.sqrt(curvature)
    own = curvature * probe[columns]
    return (
        slots if np.abs(program.hessian.dot(probe)[columns] / own - 1).max() < _SEPARABLE else None
    )


def shifts_of(model: Model, slots: Ints) -> Shifts:
    program, rules = model.program, model.rules
    columns = rules.columns[slots]
    others = np.setdiff1d(np.arange(program.size), columns)
    zero = np.zeros(program.size)
    zero[columns] = rules.rest_values()[slots]
    rows, slope = program.hessian.rows(others), program.gradient(zero)
    sizes = np.sqrt(program.hessian.diagonal[columns])
    matrix, offset = np.ascontiguousarray((rows[:, columns] / sizes).T), slope[columns] / sizes
    quadratic, linear = rows[:, others] - matrix.T @ matrix, slope[others] - offset @ matrix
    return Shifts(slots, others, sizes, matrix, offset, quadratic, linear)
