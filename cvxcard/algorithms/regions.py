"""Matches a program's constraints to sets with a projection. What is left goes to a solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxcard.algorithms.operators import Region
from cvxcard.model.hessian import Hessian
from cvxcard.model.model import Membership
from cvxcard.model.program import Program
from cvxcard.running.run import Run
from cvxcard.sets import Ball, SecondOrderCone
from cvxcard.sets.dykstra import Cycles, Projection, dykstra
from cvxcard.sets.guarded import projection
from cvxcard.sets.polyhedron import Polyhedron
from cvxcard.utilities.arrays import Floats

# Beyond either of these a sparse solver projects faster.
_MOST_WORK = 3e7  # rows^2 x columns
_MOST_INEQUALITIES = 40
# Dykstra's algorithm never ends on sets that do not meet. Each cap is some tenths of a second.
_MOST_CYCLES = 100_000  # compiled
_MOST_SLOW_CYCLES = 2000  # in Python


def region_of(
    run: Run,
    program: Program,
    sets: Sequence[Membership] = (),
    *,
    epsilon: float,
    in_cycles: bool = False,
) -> Region:
    """The projection onto the program's constraints and the convex `sets`.

    `epsilon` is Dykstra's tolerance. With `in_cycles`, the linear rows are cycled through too.
    """
    matched = _matched_cones(program)
    base: Region
    work = len(program.row_lower) ** 2 * program.size
    inequalities = np.count_nonzero(program.row_lower < program.row_upper)
    if matched is None or work > _MOST_WORK or inequalities > _MOST_INEQUALITIES:
        base, matched = _BySolver(run, program), []
    else:
        rows = program.rows.toarray()
        base = Polyhedron.of(
            program.lower, program.upper, rows, program.row_lower, program.row_upper
        )
        if in_cycles:
            base = Cycles(base, float(epsilon), _MOST_CYCLES)
    return _ByDykstra(run, base, [*matched, *sets], epsilon) if matched or sets else base


class _BySolver:
    def __init__(self, run: Run, program: Program) -> None:
        nearest = Hessian(np.ones(program.size))
        self._solver = run.solver_for(replace(program, hessian=nearest, linear=0 * program.linear))

    def project(self, v: Floats, x: Floats) -> bool:
        solution = self._solver.solve(linear=-v)
        if solution.solved:
            x[:] = solution.z
        return solution.solved


class _ByDykstra:
    def __init__(self, run: Run, base: Region, sets: Sequence[Membership], epsilon: float) -> None:
        self._run, self._base, self._epsilon, self._found = run, base, epsilon, True
        self._projections = [*map(_onto, sets), self._onto_base]
        self._free = len(sets) == 1 and isinstance(base, Polyhedron) and _is_everything(base)

    def _onto_base(self, v: Floats) -> Floats:
        self._run.check_time()
        x = v.copy()
        self._found &= self._base.project(v, x)
        return x

    def project(self, v: Floats, x: Floats) -> bool:
        self._found = True
        if self._free:
            x[:] = self._projections[0](v)
            return True
        x[:], met = dykstra(self._projections, v, self._epsilon, _MOST_SLOW_CYCLES)
        return met and self._found


def _is_everything(p: Polyhedron) -> bool:
    return not len(p.rows) and bool(np.isinf(p.lower).all() and np.isinf(p.upper).all())


def _onto(membership: Membership) -> Projection:
    def project(v: Floats) -> Floats:
        x = v.copy()
        x[membership.columns] = projection(membership.set, v[membership.columns])
        return x

    return project


def _matched_cones(program: Program) -> list[Membership] | None:
    """Each cone as a ball or a second-order cone on some columns; None if one is neither."""
    matched, first = [], 0
    for cone in program.cones:
        span = slice(first, first := first + cone.size)
        if cone.kind != "second_order" or cone.size < 2:
            return None
        if (match := _match(program, program.cone_rows[span], program.cone_offset[span])) is None:
            return None
        matched.append(match)
    return matched


def _match(program: Program, rows: Any, offset: Floats) -> Membership | None:
    """norm(factor * z[columns] + offset[1:]) <= head, with one factor up to its sign."""
    counts = np.diff(rows.indptr)
    if counts[0] > 1 or np.any(counts[1:] != 1) or len(set(rows.indices)) < rows.nnz:
        return None
    columns, factors = rows.indices[counts[0] :].astype(np.int64), rows.data[counts[0] :]
    factor, radius = abs(factors[0]), offset[0]
    if factor == 0 or np.any(np.abs(factors) != factor):
        return None
    if counts[0]:
        head, weight = rows.indices[0], rows.data[0]
        if _is_only_a_cap(program, head) and weight > 0:
            radius += weight * program.upper[head]
        elif weight == factor and not offset.any():
            return Membership(np.append(head, columns), SecondOrderCone())
        else:
            return None
    if radius < 0:
        return None
    return Membership(columns, Ball(radius / factor, center=-offset[1:] / factors))


def _is_only_a_cap(program: Program, column: int) -> bool:
    """Whether this is the t that CVXPY adds to write norm(x) <= r as norm(x) <= t <= r."""
    uses = np.count_nonzero(np.append(program.rows.indices, program.cone_rows.indices) == column)
    costless = program.linear[column] == 0 and program.hessian.diagonal[column] == 0
    return bool(uses == 1 and costless and np.isfinite(program.upper[column]))
