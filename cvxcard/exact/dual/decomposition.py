"""From a model to its `Lagrangian`, and from a domain to the choices that are left in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.exact.dual.coupling import Coupling, FactorSquares, LogDet, Losses, Squares
from cvxcard.exact.dual.lagrangian import Lagrangian
from cvxcard.exact.nodes.domain import Domain
from cvxcard.model.cones import QuadraticConstraint
from cvxcard.model.cost_forms import convex_from_below, dense_factor
from cvxcard.model.hessian import Hessian
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.structure import Structure
from cvxcard.utilities.arrays import Bools, Floats, Ints

_MOST_FUNCTIONS = 350  # a Newton step solves dense systems in their multipliers
MOST_ENTRIES = 2e7  # of an array that is made dense: 160 MB


class Choices(NamedTuple):
    """What a node leaves open."""

    allowed: Bools  # disjuncts x columns
    least_on: Floats  # by group: 1 if it must be on
    most_on: Floats  # by group: 0 if it must be off

    def restricted(self, columns: Ints) -> Choices:
        return self._replace(allowed=self.allowed[:, columns])


class Split(NamedTuple):
    """A convex quadratic, and a diagonal that can be taken out of it and leave it convex."""

    hessian: Hessian
    diagonal: Floats


def structure_of(model: Model) -> Structure | None:
    """The model's terms, less a log-determinant in the cost. None if one is of an unknown kind."""
    if (smooth := model.smooth) and smooth.determinant:
        if smooth.program.size * smooth.determinant.offset.size > MOST_ENTRIES:
            return None
        integer = model.integer[: smooth.program.size]
        model = replace(model, program=smooth.program, smooth=None, integer=integer)
    structure = model.structure
    # A tangent at zero, where most columns lie, must have a finite slope.
    is_known = all(
        not loss.curve.is_steep and np.ptp(loss.owners) == 0 for loss in structure.losses
    )
    return structure if is_known and not structure.hinges and not structure.program.cones else None


def has_lagrangian(model: Model) -> bool:
    if model.sets or model.integer.any() or not model.rules.size:
        return False
    if model.program.is_linear:
        return False
    if (structure := structure_of(model)) is None:
        return False
    program, rules = structure.program, model.rules
    functions = 1 + len(structure.quadratics) + len(program.row_lower) + len(rules.most)
    return bool(
        functions <= min(_MOST_FUNCTIONS, MOST_ENTRIES / program.size)
        and _has_plain_groups(rules)
        and np.isfinite(_convex_program(structure).constant)
    )


def is_low_rank(rows: int, columns: int) -> bool:
    """Whether Newton's systems are better solved in so many rows, which are then made dense."""
    return rows <= min(_MOST_FUNCTIONS, columns / 2, MOST_ENTRIES / columns)


def written_splits(structure: Structure) -> list[Split]:
    """The cost and each quadratic constraint, with the diagonal that the user wrote apart."""
    cost = Split(_convex_program(structure).hessian, structure.program.hessian.separable)
    return [
        cost,
        *(
            Split(quadratic.hessian, quadratic.hessian.separable)
            for quadratic in structure.quadratics
        ),
    ]


def _convex_program(structure: Structure) -> Program:
    program = structure.program
    if not program.hessian.deficit.any():
        return program
    return convex_from_below(program, *program.implied_bounds)


def _has_plain_groups(rules: Rules) -> bool:
    """Whether groups do not overlap, and are off just when all their columns are at zero points."""
    grouped = rules.members[rules.entries.indicator] > 1
    slot, on = rules.slot[grouped], rules.on[:, grouped]
    return bool(
        np.bincount(slot).max(initial=0) <= 1
        and np.all((rules.low[0, slot] == rules.high[0, slot]) & ~on[0])
        and np.all(on[1:] | ~rules.present[1:, slot])
    )


class Decomposition:
    """The `Lagrangian` of a model that `has_lagrangian`."""

    def __init__(self, model: Model, splits: Sequence[Split]) -> None:
        structure, rules = structure_of(model), model.rules
        assert structure is not None
        self._determinant = model.smooth.determinant if model.smooth else None
        self.rules, self._structure, self._program = rules, structure, _convex_program(structure)
        self.groups = np.flatnonzero(rules.members > 1)  # as indicators
        program, disjuncts = self._program, len(rules.low)
        low, high = np.full((disjuncts, program.size), np.inf), np.zeros((disjuncts, program.size))
        low[0], high[0] = program.lower, program.upper
        low[:, rules.columns], high[:, rules.columns] = rules.low, rules.high
        self.zero = np.clip(0.0, low[0], high[0])
        self._present = low <= high
        floor, ceiling = program.implied_bounds
        high = np.maximum(np.minimum(high, ceiling), low)
        low = np.minimum(np.maximum(low, floor), high)
        low, high = (np.where(self._present, end - self.zero, 0.0) for end in (low, high))

        # In order: the cost, quadratic constraints, rows with breakpoints, limits, other rows.
        piecewise = np.diff(structure.breakpoints.weights.indptr)[1:] > 0
        curved, limits = len(splits), len(rules.most)
        self.limits = curved + piecewise.sum() + np.arange(limits)
        rank = np.argsort(np.argsort(~piecewise, kind="stable"))
        self.rows = place = curved + np.where(piecewise, rank, rank + limits)
        self._function = np.append(0, place)  # of each owner of a breakpoint or a loss
        total, separable = curved + limits + len(place), curved + piecewise.sum() + limits
        least, most = np.zeros((2, total))
        least[1:curved], least[place], most[place] = -np.inf, program.row_lower, program.row_upper
        least[self.limits], most[self.limits] = rules.least, rules.most
        constant, linear = np.zeros(total), np.zeros((total, program.size))
        constant[place], linear[place] = program.rows @ self.zero, program.rows.toarray()
        cost = QuadraticConstraint(program.hessian, program.linear, program.constant)
        for r, (form, split) in enumerate(zip((cost, *structure.quadratics), splits, strict=True)):
            gradient = split.hessian.dot(self.zero) if self.zero.any() else self.zero
            constant[r] = form.constant + self.zero @ (form.linear + gradient / 2)
            linear[r] = form.linear + gradient

        group = np.full(program.size, len(self.groups))
        grouped = rules.members[rules.entries.indicator] > 1
        group[rules.entries.column[grouped]] = self.groups.searchsorted(
            rules.entries.indicator[grouped]
        )
        counts, group_counts = self._counts(separable)
        owners = np.flatnonzero(np.append(True, piecewise))
        weights = np.zeros((separable - limits, len(structure.breakpoints.at)))
        weights[self._function[owners]] = structure.breakpoints.weights[owners].toarray()
        breakpoints, breakpoint_weights = structure.breakpoints.by_column(weights, program.size)
        self.lagrangian = Lagrangian(
            least=least,
            most=most,
            constant=constant,
            linear=linear,
            couplings=tuple(self._couplings(splits)),
            curvature=np.array([split.diagonal for split in splits]),
            breakpoints=breakpoints - self.zero,
            breakpoint_weights=breakpoint_weights,
            counts=counts,
            low=low,
            high=high,
            group=group,
            group_counts=group_counts,
        )
        at_zero = self.lagrangian.activities(np.zeros(low.shape))[:, 0]
        constant[:separable] += at_zero.sum(axis=1)
        counts -= at_zero[:, None]

    def step_to(self, z: Floats) -> Floats:
        """A point of the model, as the Lagrangian measures it."""
        return np.clip(z[: len(self.zero)], self._program.lower, self._program.upper) - self.zero

    def disjuncts(self, support: Ints) -> Ints:
        """For every column. One that is not counted has only its first."""
        disjuncts = np.zeros(len(self.zero), np.int64)
        disjuncts[self.rules.columns] = support
        return disjuncts

    def choices(self, domain: Domain) -> Choices:
        allowed = self._present.copy()
        allowed[:, self.rules.columns] = domain.allowed
        ends = domain.indicator_range() if len(self.groups) else np.zeros((2, 0))
        least_on, most_on = (np.append(end[self.groups], 1.0) for end in ends)
        return Choices(allowed, least_on, most_on)

    def _counts(self, functions: int) -> tuple[Floats, Floats]:
        """What each disjunct, and each group, adds to the prices and to the limits."""
        rules = self.rules
        weights = sp.csc_array(sp.vstack([sp.csr_array(rules.prices[None]), rules.weights]))
        charged = np.append(0, self.limits)
        alone = np.flatnonzero(rules.members[rules.entries.indicator] == 1)
        own = weights[:, rules.entries.indicator[alone]].tocoo()
        column = rules.entries.column[alone]
        counts = np.zeros((functions, *self._present.shape))
        for disjunct, on in enumerate(rules.on[:, alone]):
            np.add.at(
                counts[:, disjunct], (charged[own.row], column[own.col]), own.data * on[own.col]
            )
        group_counts = np.zeros((functions, len(self.groups) + 1))
        if len(self.groups):
            group_counts[charged, :-1] = weights[:, self.groups].toarray()
        return counts, group_counts

    def _couplings(self, splits: Sequence[Split]) -> list[tuple[int, Coupling]]:
        found: list[tuple[int, Coupling]] = []
        for r, (hessian, diagonal) in enumerate(splits):
            rest = hessian.plus_diagonal(-diagonal)
            if rest.terms and not rest.separable.any() and is_low_rank(rest.factor_rows, rest.size):
                found.append((r, FactorSquares(dense_factor(rest))))
            elif rest.terms or rest.separable.any():
                found.append((r, Squares(rest)))
        for loss in self._structure.losses:
            function = int(self._function[np.max(loss.owners)])
            found.append((function, Losses(replace(loss, offset=loss.residuals(self.zero)))))
        if self._determinant is not None:
            matrix, offset, weight = self._determinant
            matrices = np.zeros((len(self.zero), *offset.shape))
            matrices[: matrix.shape[1]] = matrix.T.toarray().reshape(-1, *offset.shape)
            offset = offset + np.tensordot(self.zero, matrices, 1)
            found.append((0, LogDet(matrices, offset, weight)))
        return found
