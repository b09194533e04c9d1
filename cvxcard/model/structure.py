"""A model's convex part as what it is, however it was spelt: losses, kinks and caps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.folding import Hinges, fold, hinged_maxima, without_splits
from cvxcard.model.hessian import Factor, Hessian, split_squares
from cvxcard.model.kinks import Kinks
from cvxcard.model.losses import Kink, Loss
from cvxcard.model.program import Program
from cvxcard.utilities.arrays import Bools, Floats

_MOST_CAPS = 8  # many small cones are no caps, but a norm of groups or the like


class Cap(NamedTuple):
    """z' `hessian` z / 2 + `linear` @ z + `constant` <= 0: (norm^2 / radius^2 - 1) / 2."""

    hessian: Hessian  # a diagonal, and at most one dense factor
    linear: Floats
    constant: float


@dataclass(frozen=True, eq=False)
class Structure:
    """Minimise the program's cost plus the losses, hinges and kinks, within the caps.

    A row that holds hinges or kinks is a *budget*: it has an upper side only.
    """

    program: Program  # without cones
    losses: tuple[Loss, ...]  # all differentiable
    hinges: tuple[Hinges, ...]
    kinks: Kinks
    caps: tuple[Cap, ...]

    @property
    def is_quadratic(self) -> bool:
        return not (self.losses or self.hinges or len(self.kinks.at) or self.caps)


def find_structure(program: Program, losses: tuple[Loss, ...], held: Bools) -> Structure | None:
    """None if a cone is no cap. The `held` columns, such as counted ones, are never folded."""
    if len(program.cones) > _MOST_CAPS or any(c.kind != "second_order" for c in program.cones):
        return None
    held = held.copy()
    for term in (*program.hessian.terms, *losses):
        held[term.columns] = True
    if (capped := _caps(program, held)) is None:
        return None
    program, caps = capped
    for cap in caps:
        held |= cap.hessian.diagonal > 0
    program, hinges, squared = fold(without_splits(program, held), held)
    if not hinges and not squared:  # hinges count on the rows' numbers
        program, hinges = hinged_maxima(program, held)

    smooth = [loss for loss in losses if not isinstance(loss.curve, Kink)] + squared
    linear, constant = program.linear.copy(), program.constant
    for loss in losses:
        if isinstance(loss.curve, Kink):
            left, cost = loss.curve.left, loss.weights
            linear[loss.columns] += left * (cost @ loss.matrix)
            constant += left * float(cost @ loss.offset)
            weights = sp.csr_array((1 - left) * cost[None])
            weights.resize((1 + len(program.row_lower), len(cost)))
            hinges.append(Hinges(loss.columns, loss.matrix, loss.offset, weights))
    return _with_kinks(replace(program, linear=linear, constant=constant), smooth, hinges, caps)


def _caps(program: Program, held: Bools) -> tuple[Program, list[Cap]] | None:
    """Each cone's head must be a constant, or a column that nothing but a bound holds down."""
    caps, first = [], 0
    lower, upper = program.lower.copy(), program.upper.copy()
    uses = np.bincount(
        np.append(program.rows.indices, program.cone_rows.indices), minlength=program.size
    )
    idle = ~held & (uses == 1) & (program.linear == 0) & (program.hessian.separable == 0)
    for cone in program.cones:
        head, radius = program.cone_rows[[first]], program.cone_offset[first]
        if not idle[head.indices].all():
            return None
        radius += head.data @ np.where(head.data > 0, upper[head.indices], lower[head.indices])
        if not 0 < radius < np.inf or np.any(lower > upper):
            return None
        lower[head.indices] = upper[head.indices] = 0.0
        body = slice(first + 1, first := first + cone.size)
        caps.append(_cap(program.cone_rows[body] / radius, program.cone_offset[body] / radius))
    return (replace(program.without_cones(), lower=lower, upper=upper) if caps else program), caps


def _cap(matrix: Any, offset: Floats) -> Cap:
    diagonal, factor = split_squares(matrix)
    columns = np.flatnonzero(abs(factor).sum(axis=0))
    hessian = Hessian(diagonal, (Factor(columns, factor[:, columns], 1.0),) if len(columns) else ())
    return Cap(hessian, offset @ matrix, float(offset @ offset - 1) / 2)


def _with_kinks(
    program: Program, losses: list[Loss], every: list[Hinges], caps: list[Cap]
) -> Structure:
    """Hinges of one entry stay with that entry, as max(z - at, 0) and a linear remainder."""
    hinges, height = [], 1 + len(program.row_lower)
    kinks = [Kinks(np.zeros(0, np.int64), np.zeros(0), sp.csr_array((height, 0)))]
    for columns, matrix, offset, weights in every:
        alone = (matrix != 0).sum(axis=1) == 1
        if not alone.all():
            many = np.flatnonzero(~alone) if alone.any() else slice(None)
            hinges.append(Hinges(columns, matrix[many], offset[many], weights[:, many]))
        if not alone.any():
            continue
        single = sp.csr_array(matrix[np.flatnonzero(alone)])
        single.eliminate_zeros()
        column, at = columns[single.indices], -offset[alone] / single.data + 0.0
        weights = sp.csr_array(
            weights[:, np.flatnonzero(alone)] @ sp.diags_array(np.abs(single.data))
        )
        kinks.append(Kinks(column, at, weights))
        # max(at - z, 0) = max(z - at, 0) - z + at
        falling = (single.data < 0).astype(float)
        entries = (-falling, (np.arange(len(at)), column))
        moved = weights @ sp.csr_array(entries, shape=(len(at), program.size))
        shift = weights @ (falling * at)
        program = replace(
            program,
            linear=program.linear + moved[[0]].toarray()[0],
            constant=program.constant + shift[0],
            rows=sp.csr_array(program.rows + moved[1:]),
            row_upper=program.row_upper - shift[1:],
        )
    column = np.concatenate([part.column for part in kinks])
    at = np.concatenate([part.at for part in kinks])
    joined = Kinks(column, at, sp.csr_array(sp.hstack([part.weights for part in kinks])))
    return Structure(program, tuple(losses), tuple(hinges), joined, tuple(caps))
