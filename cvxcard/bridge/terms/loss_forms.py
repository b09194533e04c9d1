"""Recognises a term of the cost as a sum of losses of an affine expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.unary_operators import NegExpression

from cvxcard.bridge.reading.affine import Affine, read
from cvxcard.bridge.reading.variables import Layout
from cvxcard.bridge.terms.quadratic import POWER, side_by_side
from cvxcard.model import losses
from cvxcard.model.losses import Curve, Loss
from cvxcard.utilities.arrays import Floats

HUBER = type(cp.huber(cp.Variable()))


def as_loss(atom: cp.Expression, weights: Floats, layout: Layout) -> Loss | None:
    """`weights @ atom` as a loss. None if it is of another kind, or not convex."""
    if any(arg.is_complex() for arg in atom.args) or (form := _form(atom, weights)) is None:
        return None
    curve, inside, weights = form
    if weights.min() < 0 or inside.atoms() or not inside.variables():
        return None
    if not weights.all():
        if not curve.is_signed:  # the domain holds where the weight is zero too
            return None
        inside, weights = inside.take(np.flatnonzero(weights)), weights[weights > 0]
    columns, matrix, factor = side_by_side(inside, layout)
    matrix = matrix if factor == 1 else factor * matrix
    matrix = sp.csr_array(matrix) if sp.issparse(matrix) else matrix
    return Loss(curve, columns, matrix, inside.offset, weights)


def _form(atom: Any, weights: Floats) -> tuple[Curve, Affine, Floats] | None:
    first = atom.args[0]
    if isinstance(atom, cp.logistic):
        return losses.Logistic(), read(first), weights
    if isinstance(atom, cp.exp):
        return losses.Exponential(), read(first), weights
    if isinstance(atom, cp.log):
        return losses.NegativeLog(), read(first + float(isinstance(atom, cp.log1p))), -weights
    if isinstance(atom, cp.entr):
        return losses.Entropy(), read(first), -weights
    if isinstance(atom, cp.kl_div | cp.rel_entr) and not atom.args[1].variables():
        centre = np.broadcast_to(atom.args[1].value, atom.shape).ravel(order="F")
        if first.shape != atom.shape or not np.all(centre > 0):
            return None
        curve = losses.Entropy(shift=1.0 if isinstance(atom, cp.kl_div) else 0.0)
        return curve, read(first).scaled(1 / centre), weights * centre
    if isinstance(atom, POWER) and (exponent := float(atom.p.value)) not in (0, 1, 2):
        if exponent < 1:
            return losses.Root(exponent), read(first), -np.sign(exponent) * weights
        # CVXPY takes a negative base only for the exponents 2, 4, 8, ...
        if not (first.is_nonneg() or np.log2(exponent).is_integer()):
            return None
        base = first.args[0] if isinstance(first, cp.abs) else first
        return None if base.is_complex() else (losses.Power(exponent), read(base), weights)
    if isinstance(atom, HUBER) and atom.M.is_constant() and atom.M.value > 0:
        return losses.Huber(float(atom.M.value)), read(first), weights
    if isinstance(atom, cp.abs) or (isinstance(atom, cp.norm1) and atom.size == 1):
        return losses.PiecewiseLinear(-1.0), read(first), np.resize(weights, first.size)
    if isinstance(atom, cp.log_sum_exp) and first.ndim <= 2:
        classes, order = first.size // atom.size, np.arange(first.size)
        if first.ndim == 2 and atom.axis in (1, -1):
            order = order.reshape(first.shape, order="F").ravel()
        return losses.Softmax(classes), read(first).take(order), np.repeat(weights, classes)
    if (part := clipped_at_zero(atom)) is not None:
        sign = 1.0 if isinstance(atom, cp.maximum) else -1.0
        return losses.PiecewiseLinear(0.0), read(part[1]), sign * weights
    if isinstance(atom, cp.quad_over_lin) and atom.size == 1 and atom.args[1].is_constant():
        if not (divisor := np.ravel(atom.args[1].value)[0]) > 0:
            return None
        weights = np.full(first.size, weights[0] / divisor)
    elif not (isinstance(atom, POWER) and atom.p.value == 2):
        return None
    part = clipped_at_zero(first)
    return None if part is None else (losses.SquaredHinge(), read(part[1]), weights)


def clipped_at_zero(expr: cp.Expression) -> tuple[cp.Expression, cp.Expression] | None:
    """The maximum or minimum atom and r, if the expression is max(r, 0) or -max(r, 0)."""
    atom = expr.args[0] if isinstance(expr, NegExpression) else expr
    if isinstance(atom, cp.maximum | cp.minimum) and len(atom.args) == 2:
        for inside, other in (atom.args, atom.args[::-1]):
            if other.is_constant() and not np.any(other.value) and inside.shape == atom.shape:
                return atom, inside if isinstance(atom, cp.maximum) else -inside
    return None
