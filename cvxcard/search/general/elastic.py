"""The program that measures how far a support is from being feasible."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Cone, Program


def elastic(program: Program) -> Program:
    """Minimise one more column t >= 0, by which every row and cone is widened in scaled units."""
    scaling = program.scaling
    above, below = (
        np.flatnonzero(np.isfinite(side)) for side in (program.row_lower, program.row_upper)
    )
    chosen = np.append(above, below)
    give = np.append(np.ones(len(above)), -np.ones(len(below))) / scaling.rows[chosen]
    inward = np.concatenate([np.zeros(0), *map(_inward, program.cones)]) / scaling.cones
    return Program(
        Hessian(np.zeros(program.size + 1)),
        np.append(np.zeros(program.size), 1.0),
        0.0,
        np.append(program.lower, 0.0),
        np.append(program.upper, np.inf),
        sp.csr_array(sp.hstack([program.rows[chosen], sp.csr_array(give[:, None])])),
        np.append(program.row_lower[above], np.full(len(below), -np.inf)),
        np.append(np.full(len(above), np.inf), program.row_upper[below]),
        sp.csr_array(sp.hstack([program.cone_rows, sp.csr_array(inward[:, None])])),
        program.cone_offset,
        program.cones,
        scaling._replace(
            columns=np.append(scaling.columns, 1.0), rows=scaling.rows[chosen], cost=1.0
        ),
    )


def _inward(cone: Cone) -> np.ndarray:
    """A direction into the cone's interior."""
    if cone.kind == "exponential":
        return np.array([-1.0, 1.0, 1.0])
    if cone.kind == "semidefinite":
        return np.eye(cone.side)[np.tril_indices(cone.side)]
    return (
        np.eye(1, cone.size)[0]
        if cone.kind == "second_order"
        else 1 - np.eye(1, cone.size, cone.size - 1)[0]
    )
