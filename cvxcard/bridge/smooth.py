"""The value and gradient of the cost's terms that are not quadratic."""

from __future__ import annotations

from functools import cache

import cvxpy as cp
import numpy as np

from cvxcard.arrays import Floats
from cvxcard.atoms.base import as_array
from cvxcard.bridge.conic import Rewriter
from cvxcard.bridge.survey import nodes
from cvxcard.bridge.variables import Layout
from cvxcard.model.model import Smooth
from cvxcard.model.program import Program


def smooth_part(
    program: Program, terms: list[tuple[cp.Expression, Floats]], layout: Layout
) -> Smooth:
    rewriter = Rewriter()

    @cache
    def cost() -> cp.Expression:
        return sum(weights @ cp.vec(rewriter.copy(atom), order="F") for atom, weights in terms)

    def function(z: Floats) -> tuple[float, Floats]:
        expr, gradient = cost(), np.zeros(len(z))
        used = [
            (layout.span(v), rewriter.stand_ins[v.id])
            for v in layout.variables
            if v.id in rewriter.stand_ins
        ]
        for span, stand_in in used:
            stand_in.save_value(z[span].reshape(stand_in.shape, order="F"))
        slopes = expr.grad
        for span, stand_in in used:
            gradient[span] = (
                np.nan if slopes[stand_in] is None else as_array(slopes[stand_in]).ravel()
            )
        return float(expr.value), gradient

    kinds = {
        type(node).__name__
        for atom, _ in terms
        for node in nodes(atom)
        if node.args and node.variables() and not node.is_atom_affine()
    }
    return Smooth(program, function, tuple(sorted(kinds)))
