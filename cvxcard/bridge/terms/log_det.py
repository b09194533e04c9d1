"""Recognises a term of the cost as the log-determinant of an affine matrix."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcard.bridge.reading.affine import read
from cvxcard.bridge.reading.variables import Layout
from cvxcard.model.determinant import Determinant
from cvxcard.utilities.arrays import Floats


def as_determinant(terms: list[tuple[cp.Expression, Floats]], layout: Layout) -> Determinant | None:
    """None unless the terms are just one convex log-determinant of a real matrix."""
    if len(terms) != 1:
        return None
    ((atom, weights),) = terms
    if not isinstance(atom, cp.log_det) or atom.args[0].is_complex() or weights[0] >= 0:
        return None
    inside, side = read(atom.args[0]), atom.args[0].shape[0]
    if inside.atoms() or atom.args[0].ndim != 2:
        return None
    row, column, value = layout.triples(inside)
    # CVXPY takes the symmetric part of the argument.
    both = np.append(row, row % side * side + row // side), np.tile(column, 2)
    matrix = sp.csr_array((np.tile(value / 2, 2), both), shape=(side**2, layout.size))
    offset = inside.offset.reshape(side, side)
    return Determinant(matrix, (offset + offset.T) / 2, -float(weights[0]))
