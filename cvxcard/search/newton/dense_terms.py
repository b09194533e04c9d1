"""The terms with their rows as dense arrays, as the interior-point method carries them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxcard.model.losses import Loss
from cvxcard.model.model import Model
from cvxcard.model.structure import Duals, Structure
from cvxcard.search.local.terms import Terms
from cvxcard.utilities.arrays import Bools, Floats, Ints


class Sides(NamedTuple):
    """`matrix` @ z <= `limit`, or == where `equal`. The first `nonlinear` hold other terms too."""

    matrix: Floats
    limit: Floats
    equal: Bools
    nonlinear: int
    row: Ints  # of the structure's program
    factor: Floats  # what that row was multiplied by

    def weights(self, weights: Any) -> Floats:
        """The weights of hinges or breakpoints, dense: the cost's, then each nonlinear row's."""
        rows = np.append(0, 1 + self.row[: self.nonlinear])
        factors = np.append(1.0, self.factor[: self.nonlinear])
        return weights[rows].toarray() * factors[:, None]

    def loss_weights(self, loss: Loss) -> Floats:
        """The same for a loss. One in the cost alone has a single line."""
        rows = np.append(0, 1 + self.row[: self.nonlinear if np.any(loss.owners) else 0])
        factors = np.append(1.0, self.factor[: len(rows) - 1])
        return np.where(rows[:, None] == loss.owners, factors[:, None] * loss.weights, 0.0)

    def multipliers(self, row_duals: Floats) -> Floats:
        signed = -row_duals[self.row] / self.factor
        return np.where(self.equal, signed, signed.clip(min=0))

    def row_duals(self, multipliers: Floats, height: int) -> Floats:
        """The duals of the program's rows, from multipliers that start with the sides'."""
        signed = -multipliers[: len(self.row)] * self.factor
        return np.bincount(self.row, signed, height).astype(float)


def _sides_of(structure: Structure, sizes: Floats) -> Sides:
    """Each is scaled so that its largest term is one at z = `sizes`."""
    program, breakpoints = structure.program, structure.breakpoints
    height = len(program.row_lower)
    matrix = program.row_block(np.arange(height), np.arange(program.size))
    largest = np.abs(matrix * sizes).max(axis=1, initial=0.0)
    held = np.zeros(height)
    if len(breakpoints.at):
        held = (breakpoints.weights[1:].toarray() * sizes[breakpoints.column]).max(
            axis=1, initial=0.0
        )
    for hinges in structure.hinges:
        reach = abs(hinges.matrix).max() * np.median(sizes[hinges.columns])
        held = held + hinges.weights[1:] @ np.full(len(hinges.offset), reach)
    for loss in (loss for loss in structure.losses if np.any(loss.owners)):
        with np.errstate(all="ignore"):
            size = loss.weights * np.abs(loss.curve.value(loss.offset))
        held += np.bincount(loss.owners, np.where(np.isfinite(size), size, 0.0), 1 + height)[1:]
    equal, nonlinear = program.row_lower == program.row_upper, structure.nonlinear
    upper = np.flatnonzero(nonlinear), np.flatnonzero(~nonlinear & (program.row_upper < np.inf))
    lower = np.flatnonzero(~equal & (program.row_lower > -np.inf))
    row, sign = np.concatenate([*upper, lower]), np.ones(sum(map(len, upper)) + len(lower))
    sign[len(row) - len(lower) :] = -1.0
    largest = np.maximum(largest, held)
    factor = sign / np.where(largest > 0, largest, 1.0)[row]
    limit = np.where(sign > 0, program.row_upper[row], program.row_lower[row]) * factor
    return Sides(matrix[row] * factor[:, None], limit, equal[row], len(upper[0]), row, factor)


class DenseTerms(Terms):
    """The *functions* are the cost, then each side, then each quadratic constraint."""

    def __init__(self, model: Model) -> None:
        structure = model.structure
        super().__init__(structure, model.rules, model.program.scaling.columns)
        program, origin, quadratics = self.program, self.origin, structure.quadratics
        self.sides = sides = _sides_of(structure, self.sizes)
        # Breakpoints x columns, and their weights in the cost and in each nonlinear row.
        self.breakpoints, self.breakpoint_weights = structure.breakpoints.by_column(
            sides.weights(structure.breakpoints.weights), program.size
        )
        self.hinge_weights = [sides.weights(hinges.weights) for hinges in structure.hinges]
        self.loss_weights = [sides.loss_weights(loss) for loss in structure.losses]
        self.equal = np.append(sides.equal, np.zeros(len(quadratics), bool))
        # The functions' gradients and values at the origin, without losses and hinges.
        slopes = [quadratic.hessian.dot(origin) + quadratic.linear for quadratic in quadratics]
        heights = [
            origin @ (s + c.linear) / 2 + c.constant
            for s, c in zip(slopes, quadratics, strict=True)
        ]
        self.slopes = np.vstack([program.gradient(origin), sides.matrix, *slopes])
        self.levels = np.concatenate(
            [[program.cost(origin)], sides.matrix @ origin - sides.limit, heights]
        )
        beyond = np.maximum(origin - self.breakpoints, 0.0)
        self.levels[: 1 + sides.nonlinear] += np.einsum(
            "bkj,kj->b", self.breakpoint_weights, beyond
        )

    def duals(self, multipliers: Floats) -> Duals:
        rows = self.sides.row_duals(multipliers, len(self.program.row_lower))
        return Duals(rows, multipliers[len(self.sides.limit) : len(self.equal)], np.zeros(0))

    @cached_property
    def implied_bounds(self) -> tuple[Floats, Floats]:
        """A row is only looser without its hinges, but a loss may be negative."""
        most = np.append(np.inf, self.program.row_upper)
        for loss in self.structure.losses:
            most[loss.owners] = np.inf
        return replace(self.program, row_upper=most[1:]).implied_bounds
