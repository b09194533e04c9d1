"""A structure laid out by column, so that the problem on any support is gathered at once."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import matching
from cvxcard.model.folding import Hinges
from cvxcard.model.links import Links, find_links
from cvxcard.model.losses import Loss
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.structure import Structure
from cvxcard.utilities.arrays import Bools, Floats, Ints, dense

MOST_CARRIED = 150  # uncounted columns and rows; more are too many for dense arrays


class Features:
    """The transpose of a loss's matrix, with a row for each of its columns."""

    def __init__(self, source: Loss | Hinges, origin: Floats) -> None:
        self.columns, matrix = source.columns, source.matrix
        self.rows: Any = sp.csr_array(matrix.T) if sp.issparse(matrix) else matrix.T.copy()
        self._place = np.full(len(origin), -1)
        self._place[source.columns] = np.arange(len(source.columns))
        self._origin = origin
        self.at_origin = source.offset + origin[source.columns] @ self.rows

    def on(self, columns: Ints, residuals: Ints | slice = slice(None)) -> Floats:
        """Dense, with the shape of `columns` and then the residuals."""
        used, order = np.unique(self._place[columns], return_inverse=True)
        rows = dense(self.rows[used][:, residuals])
        rows[used < 0] = 0.0
        return rows[order.reshape(columns.shape)]

    def touched(self, columns: Ints) -> Bools:
        """The residuals that these columns may move."""
        if not sp.issparse(self.rows):
            return np.ones(len(self.at_origin), bool)
        places = self._place[columns]
        return np.bincount(self.rows[places[places >= 0]].indices, None, len(self.at_origin)) > 0

    def residuals(self, z: Floats) -> Floats:
        step = (z - self._origin)[self.columns]
        return self.at_origin + step[step != 0] @ self.rows[np.flatnonzero(step)]


class Terms:
    """Steps are measured from the `origin`, at which every counted column is zero."""

    rounds_breakpoints = True  # in the quadratic model, where an entry waits on one

    def __init__(self, structure: Structure, rules: Rules, sizes: Floats) -> None:
        program = structure.program
        self.structure, self.program, self.rules = structure, program, rules
        self.sizes = sizes[: program.size]
        self.origin = np.clip(
            0.0, *rules.bounds(rules.empty_support(), program.lower, program.upper)
        )
        self.uncounted = uncounted_columns(program, rules)
        self.nonlinear = structure.nonlinear
        self.losses = [Features(loss, self.origin) for loss in structure.losses]
        self.hinges = [Features(hinges, self.origin) for hinges in structure.hinges]
        self.residuals = sum(len(part.at_origin) for part in (*self.losses, *self.hinges))
        self.carries_uncounted = len(self.uncounted) <= MOST_CARRIED  # or else eliminates them

    def bounds(self, support: Ints) -> tuple[Floats, Floats]:
        """On z, within the support's disjuncts and the losses' domains."""
        program = self.program
        lower, upper = self.rules.bounds(support, program.lower, program.upper)
        return np.maximum(lower, program.lower), np.minimum(upper, program.upper)

    def moving(self, support: Ints) -> tuple[Ints, Floats, Floats]:
        """The slots of the counted columns that a support lets move, and their bounds."""
        slots = np.flatnonzero(self.rules.is_active(support))
        lower, upper = self.bounds(support)
        return slots, lower[self.rules.columns[slots]], upper[self.rules.columns[slots]]

    def typical_moves(self, z: Floats) -> Floats:
        """For each column, how far it would go if it moved as those of z have."""
        moves = (np.abs(z - self.origin) / self.sizes)[self.rules.columns]
        return self.sizes * (np.median(moves[moves > 0]) if moves.any() else 1.0)

    @cached_property
    def links(self) -> Links | None:
        return find_links(self.program, self.rules)

    def with_partners(self, slots: Ints) -> Ints:
        """These slots, and all that they need in order to move."""
        return slots if self.links is None else self.links.with_partners(slots)

    @cached_property
    def ties(self) -> tuple[Ints, Ints]:
        """Equalities that each determine one column that is eliminated, and those columns."""
        program = self.program
        if self.carries_uncounted:
            return self.uncounted[:0], self.uncounted[:0]
        equal = np.flatnonzero(program.row_lower == program.row_upper)
        equal = equal[np.argsort(np.diff(program.rows.indptr)[equal], kind="stable")]
        partner = matching(program.rows[equal][:, self.uncounted])
        return equal[partner >= 0], self.uncounted[partner[partner >= 0]]

    @cached_property
    def linearised(self) -> Bools:
        """Rows that bound losses by uncounted columns, which a multiplier alone would not move."""
        structure, is_uncounted = self.structure, np.zeros(self.program.size)
        is_uncounted[self.uncounted] = 1.0
        rows = self.nonlinear & (abs(self.program.rows) @ is_uncounted > 0)
        for weights in (
            structure.breakpoints.weights,
            *(hinges.weights for hinges in structure.hinges),
        ):
            rows &= np.diff(weights.indptr)[1:] == 0
        return rows & self.carries_uncounted

    @cached_property
    def soft_rows(self) -> Ints:
        """Inequalities on columns that nothing determines, such as epigraphs, if they are many."""
        program, loose = self.program, np.zeros(self.program.size)
        loose[np.setdiff1d(self.uncounted, self.ties[1])] = 1.0
        is_soft = (abs(program.rows) @ loose > 0) & (program.row_lower < program.row_upper)
        rows = np.flatnonzero(is_soft & ~self.nonlinear)
        return rows[:0] if self.carries_uncounted and len(rows) <= MOST_CARRIED else rows

    @cached_property
    def soft_bounds(self) -> Ints:
        """The bounded columns that are eliminated, and that no equality determines."""
        program = self.program
        columns = np.setdiff1d(self.uncounted, self.ties[1])
        is_bounded = np.isfinite(program.lower[columns]) | np.isfinite(program.upper[columns])
        return columns[is_bounded & (not self.carries_uncounted)]


def uncounted_columns(program: Program, rules: Rules) -> Ints:
    """Those that can move, and of which no rule speaks."""
    can_move = program.lower < program.upper
    can_move[rules.columns] = False
    return np.flatnonzero(can_move)
