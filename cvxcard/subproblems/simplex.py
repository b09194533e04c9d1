"""A linear program that stays in HiGHS, so that each solve starts from the last one's basis."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from cvxcard.model.csr import row_of_entry
from cvxcard.model.program import Program
from cvxcard.model.solution import FAILED, INFEASIBLE, UNBOUNDED, Solution
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.utilities.arrays import Bools, Floats
from cvxcard.utilities.threads import LATE, finish_by
from cvxcard.utilities.tolerances import ACCURACY

_OPTIONS: dict[str, Any] = {
    "primal_feasibility_tolerance": ACCURACY,
    "dual_feasibility_tolerance": ACCURACY,
    "small_matrix_value": 1e-12,
    "simplex_strategy": 0,  # primal after a change of cost, dual after one of bounds
}
_LARGE = 20_000  # matrix entries, from which presolve or one factorisation may outlast a limit
_PIVOTS = 50  # for each row and column; a sound solve takes one or two
_SHORT_ROW = 30  # entries; an iteration touches few of the short rows, and all of the others


def load_highs(program: Program, integer: Bools | None = None, **options: Any) -> Any:
    """A silent HiGHS that holds the linear cost, bounds and rows, in the program's scaled units."""
    import highspy

    highs, rows, scaling = highspy.Highs(), program.rows, program.scaling
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)  # an older release ignores a name that it lacks
    highs.passModel(
        program.size,
        rows.shape[0],
        rows.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        program.constant * scaling.cost,
        program.linear * scaling.columns * scaling.cost,
        program.lower / scaling.columns,
        program.upper / scaling.columns,
        program.row_lower * scaling.rows,
        program.row_upper * scaling.rows,
        rows.indptr.astype(np.int32),
        rows.indices.astype(np.int32),
        rows.data * scaling.rows[row_of_entry(rows)] * scaling.columns[rows.indices],
        np.zeros(program.size, np.int32) if integer is None else integer.astype(np.int32),
    )
    return highs


def pivot_work(program: Program) -> float:
    """The work of one simplex iteration, in the units of `ConvexSolver.work`."""
    lengths = np.diff(program.rows.indptr)
    return 20.0 + 0.005 * len(lengths) + 0.003 * float(lengths[lengths > _SHORT_ROW].sum())


def linear_solver(solver: ConvexSolver) -> ConvexSolver:
    """The simplex method in place of the default solver, if the program is linear."""
    program, choice = solver.program, solver.choice
    if not program.is_linear or choice.name or choice.options:
        return solver
    return Simplex(program, solver.deadline)


class Simplex(ConvexSolver):
    """For a program without cones or curvature. Its solutions are vertices, with exact zeros."""

    is_exact = True

    def __init__(self, program: Program, deadline: float = math.inf, pivots: int = 0) -> None:
        """A solve fails after so many `pivots`. By default that stops only one that cycles."""
        super().__init__(program, None, deadline)
        self._pivots = pivots or _PIVOTS * sum(program.rows.shape) + 1000
        self._highs: Any = None
        self._overhead = 300 + 0.3 * sum(program.rows.shape) + 0.02 * program.rows.nnz
        self._loaded: list[Floats] = []  # the bounds, cost and sides that HiGHS holds

    def solve(
        self,
        lower: Floats | None = None,
        upper: Floats | None = None,
        *,
        linear: Floats | None = None,
        row_lower: Floats | None = None,
        row_upper: Floats | None = None,
    ) -> Solution:
        given = (lower, upper, linear, row_lower, row_upper)
        data = [own if new is None else new for own, new in zip(self._own(), given, strict=True)]
        if np.any(data[0] > data[1]) or np.any(data[3] > data[4]):
            return INFEASIBLE
        status = self._run(data)
        if status == "kOptimal":
            return self._solution()
        if status in ("kUnbounded", "kUnboundedOrInfeasible"):
            # A ray proves nothing without a feasible point.
            status = self._run([*data[:2], np.zeros(self.program.size), *data[3:]])
            if status == "kOptimal":
                return UNBOUNDED
        return INFEASIBLE if status == "kInfeasible" else FAILED

    def extend(self, program: Program) -> None:
        """Go on with a program that has more rows at its end, and keep the basis."""
        height, self.program = len(self.program.row_lower), program
        if self._highs is not None:
            rows, units = program.rows[height:], program.scaling.rows[height:]
            least, most = program.row_lower[height:], program.row_upper[height:]
            values = rows.data * units[row_of_entry(rows)] * program.scaling.columns[rows.indices]
            pattern = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
            self._highs.addRows(len(units), least * units, most * units, rows.nnz, *pattern, values)
            self._loaded[3:] = np.append(self._loaded[3], least), np.append(self._loaded[4], most)

    def _own(self) -> list[Floats]:
        program = self.program
        return [program.lower, program.upper, program.linear, program.row_lower, program.row_upper]

    def _run(self, data: list[Floats]) -> str:
        program, seconds = self.program, self.deadline - time.perf_counter()
        if seconds <= 0:
            return "kTimeLimit"
        cold = self._highs is None
        if cold:
            self._highs = load_highs(program, simplex_iteration_limit=self._pivots, **_OPTIONS)
            self._loaded = self._own()
        highs = self._highs
        self._update(data)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        # Where a warm solve goes wrong, HiGHS starts afresh on a clock of its own.
        if program.rows.nnz < _LARGE or (not cold and seconds == math.inf):
            highs.run()
        else:
            self._highs = None
            if finish_by(self.deadline + LATE, highs.run) is None:
                return "kTimeLimit"
            self._highs = highs
        pivots = max(highs.getInfo().simplex_iteration_count, 0)
        self.work += self._overhead + pivots * pivot_work(program)
        return str(highs.getModelStatus().name)

    def _update(self, data: list[Floats]) -> None:
        """Hand over only what has changed."""
        highs, scaling = self._highs, self.program.scaling
        lower, upper, linear, least, most = data
        moved = [new != old for new, old in zip(data, self._loaded, strict=True)]
        if len(at := np.flatnonzero(moved[0] | moved[1]).astype(np.int32)):
            sizes = scaling.columns[at]
            highs.changeColsBounds(len(at), at, lower[at] / sizes, upper[at] / sizes)
        if len(at := np.flatnonzero(moved[2]).astype(np.int32)):
            highs.changeColsCost(len(at), at, linear[at] * scaling.columns[at] * scaling.cost)
        for row in np.flatnonzero(moved[3] | moved[4]):
            size = scaling.rows[row]
            highs.changeRowBounds(int(row), least[row] * size, most[row] * size)
        self._loaded = [values.copy() for values in data]

    def _solution(self) -> Solution:
        program, scaling, found = self.program, self.program.scaling, self._highs.getSolution()
        lower, upper, linear = self._loaded[:3]
        z = np.clip(np.array(found.col_value) * scaling.columns, lower, upper)
        duals = np.array(found.row_dual) * scaling.rows / scaling.cost
        reduced, value = linear - program.pull(duals), float(linear @ z + program.constant)
        # Each reduced cost of the wrong sign may hide a gain over about a unit's distance.
        hidden = np.where(reduced > 0, z - lower, upper - z)
        doubt = np.abs(reduced) @ np.minimum(hidden, np.maximum(np.abs(z), scaling.columns))
        return Solution("solved", value, value - float(doubt), z, duals, np.zeros(0), reduced)
