"""Solves one program again and again, with other bounds or another linear cost.

Fixed columns are deleted before the solver sees them, so a solve on a small support is small.
The solver is kept, and only updated, for as long as the same columns and sides remain.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.errors import ModelError
from cvxcard.model.convexity import is_definite
from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program
from cvxcard.model.solution import FAILED, INFEASIBLE, UNBOUNDED, Solution
from cvxcard.subproblems.backends import Answer, SolverChoice, StandardForm, make_backend
from cvxcard.utilities.arrays import Bools, Floats, Ints

_SMALL = 48  # columns; up to here Q is handed over as a dense block
_EMPTY_ROW_TOLERANCE = 1e-9
_FAR = 1e4  # in scaled units
_MOST_ENTRIES = 2e8


class ConvexSolver:
    is_exact = False  # whether its solutions are right to rounding, and need no polish

    def __init__(
        self, program: Program, choice: SolverChoice | None = None, deadline: float = math.inf
    ) -> None:
        self.program, self.choice, self.deadline = program, choice or SolverChoice(), deadline
        self.work = 0.0  # solves so far, weighted by their size; about one unit a microsecond
        self.last_error: Exception | None = None
        self._reduced: _Reduced | None = None
        self._stacked: Any = None

    @contextmanager
    def hurried(self, share: float) -> Iterator[None]:
        """Within the block, use only a share of the time that is left."""
        deadline, now = self.deadline, time.perf_counter()
        self.deadline = now + share * (deadline - now)
        try:
            yield
        finally:
            self.deadline = deadline

    def solve(
        self,
        lower: Floats | None = None,
        upper: Floats | None = None,
        *,
        linear: Floats | None = None,
        row_lower: Floats | None = None,
        row_upper: Floats | None = None,
    ) -> Solution:
        """Solve the program, with any of these in place of its own. A failure is a status."""
        program = self.program
        lower = program.lower if lower is None else lower
        upper = program.upper if upper is None else upper
        linear = program.linear if linear is None else linear
        row_lower = program.row_lower if row_lower is None else row_lower
        row_upper = program.row_upper if row_upper is None else row_upper
        if np.any(lower > upper) or np.any(row_lower > row_upper):
            return INFEASIBLE
        scaling, height = program.scaling, len(row_lower)
        free = lower < upper
        free[0] |= not free.any()  # solvers want a column
        z = np.where(free, 0.0, lower)
        reduced = self._reduce(free, lower, upper, row_lower, row_upper)
        columns, sizes = reduced.columns, scaling.columns[reduced.columns]

        moved = z.any()
        shift = self._stacked @ (z / scaling.columns) if moved else np.zeros(self._stacked.shape[0])
        least = row_lower * scaling.rows - shift[:height]
        most = row_upper * scaling.rows - shift[:height]
        if np.any(np.maximum(least, -most)[reduced.empty] > _EMPTY_ROW_TOLERANCE):
            return INFEASIBLE
        slope = (linear + program.hessian.dot(z) if moved else linear)[columns]
        q = np.append(slope * sizes * scaling.cost, np.zeros(reduced.lifts))
        b = np.concatenate(
            [
                np.zeros(reduced.lifts),
                most[reduced.equal],
                most[reduced.below],
                -least[reduced.above],
                (upper[columns] / sizes)[reduced.capped],
                -(lower[columns] / sizes)[reduced.floored],
                program.cone_offset * scaling.cones + shift[height:],
            ]
        )
        answer, reach = self._call(reduced, q, b), np.abs(b).max(initial=0.0)
        if answer.status == "unbounded" and reach > _FAR:
            # A solver takes a very distant bound for none. In larger units it sees it.
            soften = reach if reduced.form.upper_triangle.nnz else 1.0
            status, x, y = self._call(reduced, q / soften, b / reach)
            answer = Answer(status, x * reach, y * soften)
        if answer.status == "unbounded":  # a ray proves nothing without a feasible point
            found = self._call(reduced, np.zeros(len(q)), b).status
            return (
                UNBOUNDED if found == "solved" else INFEASIBLE if found == "infeasible" else FAILED
            )
        if not len(answer.x) or not np.isfinite(answer.x).all():
            return INFEASIBLE if answer.status == "infeasible" else FAILED

        fixed_cost = program.constant + (
            z @ (linear + program.hessian.dot(z) / 2) if moved else 0.0
        )
        bound = fixed_cost + reduced.dual_value(answer, q, b) / scaling.cost
        if reduced.shift.any():  # the solver saw a cost that is higher by at most this
            least, most = (np.abs(side[columns]) for side in program.implied_bounds)
            bound -= (
                reduced.shift[reduced.shift > 0]
                @ np.maximum(least, most)[reduced.shift > 0] ** 2
                / 2
            )
        z[columns] = answer.x[: len(columns)] * sizes
        z = np.clip(z, lower, upper)
        duals = reduced.duals(answer.y, height)
        curve = program.hessian.dot(z)
        value = float(z @ (curve / 2 + linear) + program.constant)
        return Solution(
            answer.status,
            value if answer.status == "solved" else np.inf,
            min(float(bound), value) if answer.status == "solved" else -np.inf,
            z,
            duals[:height] * scaling.rows / scaling.cost,
            duals[height:] * scaling.cones / scaling.cost,
            curve + linear - (duals @ self._stacked) / (scaling.columns * scaling.cost),
        )

    def _call(self, reduced: _Reduced, q: Floats, b: Floats) -> Answer:
        self.work += reduced.work
        seconds = self.deadline - time.perf_counter()
        if seconds <= 0:
            return Answer("failed")
        try:
            return reduced.backend.solve(q, b, seconds)
        except BaseException as error:
            # A Rust panic is no Exception. One failed solve must not end a search.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self.last_error, self._reduced = Exception(error), None
            return Answer("failed")

    def _reduce(
        self, free: Bools, lower: Floats, upper: Floats, least: Floats, most: Floats
    ) -> _Reduced:
        program = self.program
        if self._stacked is None:
            scaling = program.scaling
            stacked = sp.csc_array(sp.vstack([program.rows, program.cone_rows], format="csr"))
            sizes = np.repeat(scaling.columns, np.diff(stacked.indptr))
            stacked.data *= sizes * np.append(scaling.rows, scaling.cones)[stacked.indices]
            self._stacked = stacked
        sides = (
            upper[free] < np.inf,
            lower[free] > -np.inf,
            least == most,
            most < np.inf,
            least > -np.inf,
        )
        pattern = np.concatenate([free, *sides]).tobytes()
        if self._reduced is None or self._reduced.pattern != pattern:
            self._reduced = _Reduced(
                program, self._stacked, np.flatnonzero(free), sides, self.choice, pattern
            )
        return self._reduced


class _Reduced:
    """The scaled standard form on the free columns, and its solver."""

    def __init__(
        self,
        program: Program,
        stacked: Any,
        columns: Ints,
        sides: tuple[Bools, ...],
        choice: SolverChoice,
        pattern: bytes,
    ) -> None:
        self.columns, self.pattern = columns, pattern
        height, width = len(program.row_lower), len(columns)
        lengths = stacked.indptr[columns + 1] - stacked.indptr[columns]
        column = np.repeat(np.arange(width), lengths)
        at = (
            np.arange(len(column))
            + (stacked.indptr[columns] + lengths - np.cumsum(lengths))[column]
        )
        row, value = stacked.indices[at], stacked.data[at]
        self.empty = np.bincount(row, minlength=height)[:height] == 0
        self.capped, self.floored = np.flatnonzero(sides[0]), np.flatnonzero(sides[1])
        self.equal = np.flatnonzero(sides[2] & ~self.empty)
        self.below, self.above = (np.flatnonzero(s & ~sides[2] & ~self.empty) for s in sides[3:])

        self.shift = convexifying_shift(program.hessian, columns)
        cost, factor = _scaled_cost(program, columns, self.shift)
        self.lifts = 0 if factor is None else factor.shape[0]
        parts, first = [], self.lifts
        if factor is not None:
            own = np.arange(self.lifts)
            parts += [
                (factor.row, factor.col, factor.data),
                (own, width + own, -np.ones(self.lifts)),
            ]
        conic = np.arange(height, stacked.shape[0])
        for chosen, sign in (
            (self.equal, 1),
            (self.below, 1),
            (self.above, -1),
            (None, 0),
            (conic, -1),
        ):
            if chosen is None:
                for bounded, side in ((self.capped, 1.0), (self.floored, -1.0)):
                    parts.append(
                        (first + np.arange(len(bounded)), bounded, np.full(len(bounded), side))
                    )
                    first += len(bounded)
                continue
            place = np.full(stacked.shape[0], -1)
            place[chosen] = first + np.arange(len(chosen))
            kept = place[row] >= 0
            parts.append((place[row[kept]], column[kept], sign * value[kept]))
            first += len(chosen)
        rows, places, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        matrix = _csc(rows, places, values, (first, width + self.lifts))
        equalities = self.lifts + len(self.equal)
        self.form = StandardForm(
            cost, matrix, equalities, first - equalities - len(conic), program.cones
        )
        self.backend = make_backend(self.form, choice)
        self.work = 300.0 + 0.4 * (matrix.nnz + cost.nnz) + 3.0 * (first + len(conic))

    def duals(self, y: Floats, height: int) -> Floats:
        """The duals of the program's rows and cone rows, from the standard form's."""
        form = self.form
        duals = np.append(np.zeros(height), y[form.equalities + form.inequalities :])
        first = self.lifts
        for chosen, sign in ((self.equal, -1), (self.below, -1), (self.above, 1)):
            duals[chosen] += sign * y[first : first + len(chosen)]
            first += len(chosen)
        return duals

    def dual_value(self, answer: Answer, q: Floats, b: Floats) -> float:
        """The dual objective, less a margin for what the solver left of the dual equations."""
        x, y, half = answer.x, answer.y, self.form.upper_triangle
        curve = half @ x + x @ half - half.diagonal() * x if half.nnz else np.zeros(len(x))
        residual = np.abs(curve + q + y @ self.form.matrix)
        if residual.max() > 1e-5 * max(1.0, np.abs(q).max(), np.abs(curve).max()):
            return -np.inf
        return float(-x @ curve / 2 - b @ y - residual @ np.maximum(np.abs(x), 1.0))


def convexifying_shift(hessian: Hessian, columns: Ints) -> Floats:
    """What must be added to Q's diagonal on `columns`. Zero unless rounding made Q indefinite."""
    shift = hessian.deficit[columns]
    if shift.any() and len(columns) <= 1000:
        slack = 1e-12 * np.maximum(hessian.diagonal[columns], 1e-280)
        if is_definite(hessian.block(columns), slack):
            return np.zeros(len(columns))
    return shift


def _scaled_cost(program: Program, columns: Ints, shift: Floats) -> tuple[Any, Any]:
    """P's upper triangle, and a factor F of the rest, whose image gets columns of its own."""
    hessian, width = program.hessian, len(columns)
    sizes = program.scaling.columns[columns] * math.sqrt(program.scaling.cost)
    diagonal, factor = np.arange(width), None
    if not hessian.terms:
        row = column = np.flatnonzero(hessian.separable[columns])
        value = hessian.separable[columns[row]]
    elif width <= _SMALL:
        block = hessian.block(columns)
        block[diagonal, diagonal] += shift
        row, column = np.nonzero(np.triu(block))
        value = block[row, column]
    else:
        _require_room(hessian, width)
        explicit, factor = hessian.sparse_parts(columns)
        triangle = sp.coo_array(sp.triu(explicit + sp.diags_array(shift)))
        row, column, value = triangle.row, triangle.col, triangle.data
        factor = sp.coo_array(factor @ sp.diags_array(sizes))
    lifted = width + np.arange(0 if factor is None else factor.shape[0])
    value = np.append(value * sizes[row] * sizes[column], np.ones(len(lifted)))
    shape = (width + len(lifted),) * 2
    return _csc(np.append(row, lifted), np.append(column, lifted), value, shape), factor


def _require_room(hessian: Hessian, width: int) -> None:
    entries = sum(term.matrix.size * min(1.0, width / len(term.columns)) for term in hessian.terms)
    if entries > _MOST_ENTRIES:
        raise ModelError(
            f"A convex subproblem with {entries:.1e} matrix entries is too large for the memory "
            'of a sparse solver. Use algorithm="auto" or "palm", which never form it, or state '
            "the cost with fewer factors."
        )


def _csc(row: Ints, column: Ints, value: Floats, shape: tuple[int, ...]) -> Any:
    order = np.lexsort((row, column))
    starts = np.searchsorted(column[order], np.arange(shape[1] + 1)).astype(np.int32)
    return sp.csc_array((value[order], row[order].astype(np.int32), starts), shape=shape)
