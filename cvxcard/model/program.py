"""A convex program in the one form that every subproblem takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_entries
from cvxcard.model.hessian import Hessian
from cvxcard.model.implied import tightened_big_ms
from cvxcard.model.scaling import Scaling, choose_scaling
from cvxcard.model.solution import Outcome, Solution
from cvxcard.model.standard_form import Cone, StandardForm
from cvxcard.utilities.arrays import Floats, Ints

DISTANT = 1e5  # in scaled units; a bound or a row's side beyond it seldom means more than "none"


class Sides(NamedTuple):
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


@dataclass(frozen=True, eq=False)
class Program(StandardForm):
    units: Scaling | None = None  # for a program that must share the scaling of another

    @staticmethod
    def of(
        hessian: Hessian, linear: Floats, rows: Any, sides: Sides, units: Scaling | None = None
    ) -> Program:
        """A quadratic program. `rows` is CSR."""
        (lower, upper, least, most), no_cones = sides, (sp.csr_array((0, len(linear))), np.zeros(0))
        return Program(
            hessian, linear, 0.0, lower, upper, rows, least, most, *no_cones, units=units
        )

    @property
    def has_quadratic_cost(self) -> bool:
        return bool(self.hessian.diagonal.any())

    @property
    def is_linear(self) -> bool:
        return not self.cones and not self.has_quadratic_cost

    @property
    def is_costless(self) -> bool:
        return not self.linear.any() and not self.has_quadratic_cost

    @property
    def entries(self) -> int:
        """How many numbers a sparse solver would be given."""
        matrices = (self.rows, self.cone_rows, *(term.matrix for term in self.hessian.terms))
        return self.size + sum(matrix.size for matrix in matrices)

    @cached_property
    def scaling(self) -> Scaling:
        return self.units or choose_scaling(self)

    @cached_property
    def has_distant_sides(self) -> bool:
        own = Sides(self.lower, self.upper, self.row_lower, self.row_upper)
        return not all(map(np.array_equal, own, self.nearby(own)))

    def nearby(self, sides: Sides) -> Sides:
        """A relaxation: these sides without those, such as x <= 1e9, that lie far outward."""
        reach, row_reach = DISTANT * self.scaling.columns, DISTANT / self.scaling.rows
        lower, upper, least, most = sides
        return Sides(
            np.where((lower < -reach) & (upper > -reach), -np.inf, lower),
            np.where((upper > reach) & (lower < reach), np.inf, upper),
            np.where((least < -row_reach) & (most > -row_reach), -np.inf, least),
            np.where((most > row_reach) & (least < row_reach), np.inf, most),
        )

    @cached_property
    def columns(self) -> Any:
        """The transpose of `rows`, as CSR."""
        return sp.csr_array(self.rows.T)

    @cached_property
    def _dense_rows(self) -> Floats | None:
        """A dense copy, where that is small or no larger: SciPy is slow on small matrices."""
        cheap = self.rows.shape[0] * self.size <= max(2e4, 3 * self.rows.nnz)
        return self.rows.toarray() if cheap else None

    def activity(self, z: Floats) -> Floats:
        return (self.rows if self._dense_rows is None else self._dense_rows) @ z

    def pull(self, row_duals: Floats) -> Floats:
        """The transpose of `rows` times `row_duals`."""
        return (
            self.columns @ row_duals if self._dense_rows is None else row_duals @ self._dense_rows
        )

    def column(self, index: int) -> Floats:
        """One column of `rows`, dense."""
        if self._dense_rows is not None:
            return self._dense_rows[:, index]
        column = np.zeros(len(self.row_lower))
        rows, values = row_entries(self.columns, index)
        column[rows] = values
        return column

    def row_block(self, rows: Ints, columns: Ints) -> Floats:
        """Part of `self.rows`, as a dense array."""
        if self._dense_rows is None:
            return self.rows[rows][:, columns].toarray()
        return self._dense_rows[rows[:, None], columns]

    def cost(self, z: Floats) -> float:
        return float(z @ (self.hessian.dot(z) / 2 + self.linear) + self.constant)

    def gradient(self, z: Floats) -> Floats:
        return self.hessian.dot(z) + self.linear

    def without_duals(self, z: Floats, status: Outcome = "solved") -> Solution:
        """A point that no solver gave. The reduced costs take up the whole gradient."""
        duals = np.zeros(len(self.row_lower)), np.zeros(len(self.cone_offset)), self.gradient(z)
        return Solution(status, self.cost(z) if status == "solved" else np.inf, -np.inf, z, *duals)

    def violation(self, z: Floats) -> float:
        """The largest violation of a bound or a linear row, in scaled units."""
        activity = self.activity(z)
        rows = np.maximum(self.row_lower - activity, activity - self.row_upper) * self.scaling.rows
        bounds = np.maximum(self.lower - z, z - self.upper) / self.scaling.columns
        return float(np.max([rows.max(initial=0.0), bounds.max(initial=0.0)]))

    def without_cost(self) -> Program:
        flat = Hessian(np.zeros(self.size))
        return replace(self, hessian=flat, linear=np.zeros(self.size), constant=0.0)

    def without_cones(self) -> Program:
        return replace(self, cone_rows=self.cone_rows[:0], cone_offset=np.zeros(0), cones=())

    def with_tight_big_ms(self) -> Program:
        """The same points with whole booleans, in rows that a MIP solver can be trusted with."""
        if not len(self.booleans):
            return self
        sides, own = (self.row_lower, self.row_upper), self.booleans
        lower, upper = (side.copy() for side in self.implied_bounds)
        lower[own], upper[own] = self.lower[own], self.upper[own]
        rows, least, most = tightened_big_ms(self.rows, sides, (lower, upper), own)
        return replace(self, rows=rows, row_lower=least, row_upper=most)

    def with_columns(self, lower: Floats, upper: Floats, linear: Floats | None = None) -> Program:
        """The program with more columns at the end, which no row uses yet."""
        size = self.size + len(lower)
        return replace(
            self,
            hessian=self.hessian.widened(size),
            linear=np.append(self.linear, np.zeros(len(lower)) if linear is None else linear),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            rows=_widened(self.rows, size),
            cone_rows=_widened(self.cone_rows, size),
        )

    def with_rows(self, rows: Any, lower: Floats, upper: Floats) -> Program:
        """The program with more linear rows at the end."""
        return replace(
            self,
            rows=_stacked(self.rows, rows),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def with_cones(self, rows: Any, offset: Floats, cones: tuple[Cone, ...]) -> Program:
        """The program with more cones at the end."""
        return replace(
            self,
            cone_rows=_stacked(self.cone_rows, rows),
            cone_offset=np.append(self.cone_offset, offset),
            cones=self.cones + cones,
        )


def _widened(matrix: Any, width: int) -> Any:
    parts = (matrix.data, matrix.indices, matrix.indptr)
    return sp.csr_array(parts, shape=(matrix.shape[0], width))


def _stacked(top: Any, bottom: Any) -> Any:
    bottom = sp.csr_array(bottom)
    return sp.csr_array(sp.vstack([top, bottom], format="csr")) if top.shape[0] else bottom
