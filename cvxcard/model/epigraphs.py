"""Losses as the columns, rows and cones that a convex solver takes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model import losses
from cvxcard.model.csr import placed
from cvxcard.model.losses import Loss
from cvxcard.model.program import Cone, Program
from cvxcard.utilities.arrays import Floats

_HEADROOM = 30.0  # a logarithm's argument is restated in units that keep it between 1 and this


def with_loss(program: Program, loss: Loss) -> Program:
    """The program with the loss in its cost, through columns, rows and cones at its end."""
    curve, weights = loss.curve, loss.weights
    if isinstance(curve, losses.Kink):  # left * r + (1 - left) * t, with t >= r and t >= 0
        linear = program.linear.copy()
        linear[loss.columns] += curve.left * (weights @ loss.matrix)
        constant = program.constant + curve.left * float(weights @ loss.offset)
        program = replace(program, linear=linear, constant=constant)
        return _with_slacks(program, loss, [(-1.0, 0.0, (1 - curve.left) * weights, 0.0)], False)
    if isinstance(curve, losses.SquaredHinge):  # t^2, with t >= r
        return _with_slacks(program, loss, [(-1.0, -np.inf, 0.0, 2 * weights)], False)
    if isinstance(curve, losses.Huber):  # inner^2 + 2 width (up + down) = r
        beyond = 2 * curve.width * weights
        parts = [(-1.0, -np.inf, 0.0, 2 * weights), (-1.0, 0, beyond, 0.0), (1.0, 0, beyond, 0.0)]
        return _with_slacks(program, loss, parts, True)
    if isinstance(curve, losses.Exponential):  # t >= exp(r)
        program, t = _with_columns(program, weights)
        return _with_exponentials(program, (_matrix(program, loss), loss.offset), (t, 0.0))
    if isinstance(curve, losses.NegativeLog):  # exp(-t) <= r / unit
        size = abs(loss.matrix).max() * np.median(program.scaling.columns[loss.columns])
        size = max(size, np.abs(loss.offset).max()) or 1.0
        unit = np.clip(1.0, size / _HEADROOM, size)
        program = replace(program, constant=program.constant - weights.sum() * np.log(unit))
        program, t = _with_columns(program, weights)
        above = (_matrix(program, loss) / unit, loss.offset / unit)
        return _with_exponentials(program, (-t, 0.0), above)
    return _with_log_sum_exp(program, loss)


def _with_log_sum_exp(program: Program, loss: Loss) -> Program:
    """t >= log(sum(exp(r))) as exp(r - t) <= share and sum(share) <= 1. Logistic adds r = 0."""
    classes = loss.curve.classes if isinstance(loss.curve, losses.Softmax) else 1
    count, width = len(loss.offset) // classes, program.size
    sample = np.arange(len(loss.offset)) // classes
    if isinstance(loss.curve, losses.Logistic):
        sample = np.append(sample, sample)
    linear = np.append(loss.weights[::classes], np.zeros(len(sample)))
    program, own = _with_columns(program, linear)
    matrix = _matrix(program, loss)
    matrix.resize((len(sample), program.size))
    offset = np.append(loss.offset, np.zeros(len(sample) - len(loss.offset)))
    program = _with_exponentials(program, (matrix - own[sample], offset), (own[count:], 0.0))
    entries = (np.ones(len(sample)), (sample, width + count + np.arange(len(sample))))
    totals = sp.csr_array(entries, shape=(count, program.size))
    return program.with_rows(totals, np.full(count, -np.inf), np.ones(count))


def _with_slacks(program: Program, loss: Loss, parts: list[Any], equal: bool) -> Program:
    """r + sum(sign * t) <= 0, or = 0. A part is t's sign, lower bound, cost and curvature."""
    count, first = len(loss.offset), program.size
    signs, lower, linear, curvature = (
        np.concatenate([np.broadcast_to(value, count) for value in field]).astype(float)
        for field in zip(*parts, strict=True)
    )
    program = program.with_columns(lower, np.full(len(lower), np.inf), linear)
    hessian = program.hessian.plus_diagonal(np.append(np.zeros(first), curvature))
    own = np.arange(len(signs))
    slacks = sp.csr_array((signs, (own % count, first + own)), shape=(count, program.size))
    least = -loss.offset if equal else np.full(count, -np.inf)
    rows = _matrix(program, loss) + slacks
    return replace(program, hessian=hessian).with_rows(rows, least, -loss.offset)


def _with_columns(program: Program, linear: Floats) -> tuple[Program, Any]:
    """The program with free columns at these costs, and the matrix that picks them."""
    free = np.full(len(linear), np.inf)
    wider = program.with_columns(-free, free, linear)
    return wider, sp.eye_array(len(linear), wider.size, k=program.size, format="csr")


def _with_exponentials(program: Program, power: tuple[Any, Any], above: tuple[Any, Any]) -> Program:
    """exp(`power`) <= `above`, each a matrix and an offset."""
    count = power[0].shape[0]
    stacked = sp.vstack([power[0], sp.csr_array((count, program.size)), above[0]], format="csr")
    offset = np.ones((count, 3))
    offset[:, 0], offset[:, 2] = power[1], above[1]
    order = np.arange(3 * count).reshape(3, count).ravel(order="F")
    return program.with_cones(stacked[order], offset.ravel(), (Cone("exponential", 3),) * count)


def _matrix(program: Program, loss: Loss) -> Any:
    return placed(loss.matrix, loss.columns, program.size)
