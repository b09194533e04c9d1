"""A log-determinant model on columns u, in which the two halves of a symmetric matrix are one."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import with_short_indices
from cvxcard.model.determinant import Determinant
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.solution import Solution
from cvxcard.running.run import Unsuited
from cvxcard.search.determinants.pencil import Pencil
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats, Ints

_SAME = 1e-10  # the relative difference between two matrices that are equal but for rounding


class Merged:
    """Minimise the base program's cost at z = u[`label`], less `weight` * log det M(u)."""

    def __init__(self, model: Model, determinant: Determinant) -> None:
        self.model, self.base, self.weight = model, model.without_smooth_terms, determinant.weight
        base, rules = self.base, model.rules
        self._twin_rows, self.label = _twins(base)
        spread = sp.csr_array((np.ones(base.size), (np.arange(base.size), self.label)))
        matrix = determinant.matrix @ spread[: determinant.matrix.shape[1]]
        if not matrix.count_nonzero():
            raise Unsuited("the determinant is constant")
        self.pencil = Pencil(matrix, determinant.offset)
        if not self._cones_are_idle():
            raise Unsuited("the model has other cones than the determinant's")

        self.lower, self.upper = self._intersected(base.lower, base.upper)
        is_idle = (np.diff(base.rows.indptr) == 0) & (base.row_lower <= 0) & (base.row_upper >= 0)
        self._rows = np.setdiff1d(np.flatnonzero(~is_idle), self._twin_rows)
        self.rows = sp.csr_array(base.rows[self._rows] @ spread)
        self.row_lower, self.row_upper = base.row_lower[self._rows], base.row_upper[self._rows]
        self.rules = Rules.build(
            rules.entries._replace(column=self.label[rules.entries.column]),
            rules.sizes._replace(column=self.label[rules.sizes.column]),
            (rules.weights, rules.least, rules.most),
            rules.prices,
            self.lower,
            self.upper,
        )
        if self.rules.is_contradictory or np.any(self.lower > self.upper):
            raise Unsuited("the rules contradict the symmetry")

    def bounds(self, support: Ints) -> tuple[Floats, Floats]:
        """On u, for a support of the model."""
        lower, upper = self.model.rules.bounds(support, self.base.lower, self.base.upper)
        return self._intersected(lower, upper)

    def own_support(self, support: Ints) -> Ints:
        """A support of the model, as one of `rules`."""
        return _support_around(self.rules, *self.bounds(support))

    def model_support(self, support: Ints) -> Ints:
        lower, upper = self.rules.bounds(support, self.lower, self.upper)
        return _support_around(self.model.rules, lower[self.label], upper[self.label])

    def cost(self, u: Floats, whitening: Floats) -> float:
        return self.base.cost(u[self.label]) + 2 * self.weight * np.log(whitening.diagonal()).sum()

    def slopes(self, u: Floats, whitening: Floats) -> Floats:
        return self.own_slopes(u) + self.weight * self.pencil.slopes(whitening)

    def own_slopes(self, u: Floats) -> Floats:
        """The gradient of the base program's cost."""
        return np.bincount(self.label, self.base.gradient(u[self.label])).astype(float)

    def own_curvature(self, columns: Ints) -> Floats | float:
        if not self.base.hessian.diagonal.any():
            return 0.0
        copies = np.flatnonzero(np.isin(self.label, columns))
        sums = self.label[copies] == columns[:, None]
        return sums @ self.base.hessian.block(copies) @ sums.T

    def point(self, u: Floats, cost: float, row_duals: Floats) -> Point:
        """A point of the model. The columns and cones that stand for the determinant stay zero."""
        from scipy.sparse.linalg import lsqr

        model, base, own = self.model, self.base, u[self.label]
        assert model.smooth is not None
        support = model.rules.support_of(own)
        duals = np.zeros(len(model.program.row_lower))
        duals[self._rows] = row_duals
        reduced = base.gradient(own) + model.smooth.function(own)[1]
        reduced -= base.pull(duals[: len(base.row_lower)])
        if len(self._twin_rows):  # they carry the slope of a column that no bound holds
            lower, upper = model.rules.bounds(support, base.lower, base.upper)
            basic, ties = np.flatnonzero((lower < own) & (own < upper)), base.rows[self._twin_rows]
            duals[self._twin_rows] = lsqr(ties[:, basic].T, reduced[basic])[0] if len(basic) else 0
            reduced -= duals[self._twin_rows] @ ties
        z, reduced = (np.pad(part, (0, model.program.size - base.size)) for part in (own, reduced))
        cone_duals = np.zeros(len(model.program.cone_offset))
        solution = Solution("solved", cost, cost, z, duals, cone_duals, reduced)
        return Point(support, solution, cost + model.rules.price(support))

    def _intersected(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        size = int(self.label.max()) + 1
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(low, self.label, lower)
        np.minimum.at(high, self.label, upper)
        return low, high

    def _cones_are_idle(self) -> bool:
        """Whether each cone only says that M is semidefinite, as `PSD=True` does."""
        base, side = self.base, self.pencil.side
        if any(cone.kind != "semidefinite" or cone.side != side for cone in base.cones):
            return False
        probe = np.cos(np.arange(self.label.max() + 1.0) ** 2)
        row, column = np.tril_indices(side)
        stated = (base.cone_rows @ probe[self.label] + base.cone_offset).reshape(-1, len(row))
        matrix = self.pencil.offset + self.pencil.change(probe)
        packed = matrix[row, column] * np.where(row == column, 1.0, np.sqrt(2))
        factors = (stated @ packed / (packed @ packed)).clip(min=0)
        errors = np.abs(stated - np.outer(factors, packed))
        return bool(np.all(errors <= _SAME * np.abs(stated).max(initial=0)))


def _support_around(rules: Rules, lower: Floats, upper: Floats) -> Ints:
    """For each counted column, the first piece that holds this range."""
    holds = (rules.low <= lower[rules.columns]) & (upper[rules.columns] <= rules.high)
    return np.argmax(holds, axis=0)


def _twins(program: Program) -> tuple[Ints, Ints]:
    """The rows that say z[i] = z[j], and a label for each set of columns that they tie."""
    from scipy.sparse.csgraph import connected_components

    rows = program.rows
    pairs = (np.diff(rows.indptr) == 2) & (program.row_lower == 0) & (program.row_upper == 0)
    twins = np.flatnonzero(pairs & (rows @ np.ones(program.size) == 0))
    ends = rows.indices[rows.indptr[twins]], rows.indices[rows.indptr[twins] + 1]
    graph = sp.csr_array((np.ones(len(twins)), ends), shape=(program.size,) * 2)
    _, label = connected_components(with_short_indices(graph), directed=False)
    return twins, label.astype(np.int64)
