"""Matches a program's constraints to sets with a projection. What is left goes to a solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from cvxcard.algorithms.operators import Region
from cvxcard.algorithms.proximal import ProximalRegion
from cvxcard.model.epigraphs import with_loss
from cvxcard.model.hessian import Hessian
from cvxcard.model.losses import Loss
from cvxcard.model.model import Membership
from cvxcard.model.program import Program
from cvxcard.model.structure import Structure, find_structure
from cvxcard.running.run import Run
from cvxcard.sets.dykstra import Cycles, Projection, dykstra
from cvxcard.sets.guarded import projection
from cvxcard.sets.polyhedron import Polyhedron
from cvxcard.utilities.arrays import Floats, padded

# Beyond any of these a sparse solver projects faster.
_MOST_WORK = 3e7  # rows^2 x columns
_MOST_INEQUALITIES = 80
_MOST_QUADRATICS = 2  # the searches for their multipliers are nested
# Dykstra's algorithm never ends on sets that do not meet. Each cap is some tenths of a second.
_MOST_CYCLES = 100_000  # compiled
_MOST_SLOW_CYCLES = 2000  # in Python


def region_of(
    run: Run,
    program: Program,
    sets: Sequence[Membership] = (),
    *,
    epsilon: float = 0.0,
    in_cycles: bool = False,
    breakpoints: tuple[Loss, ...] = (),
    own: int | None = None,
) -> Region:
    """The projection onto the program's constraints and the convex `sets`.

    `epsilon` is Dykstra's tolerance. With `in_cycles`, plain linear rows are cycled through too.
    The `breakpoints` make it a proximal step. Columns after the first `own` only state constraints,
    such as a budget on turnover: they do not count in the distance, and come back as zeros.
    """
    own, region = program.size if own is None else own, None
    if not breakpoints and not program.cones and own == program.size:
        region = _polyhedron(program, float(epsilon) if in_cycles else None)
    else:
        held = np.arange(program.size) < own
        structure = find_structure(program.without_cost(), breakpoints, (), held, slice(own, own))
        if _has_native_step(structure, own):
            region = ProximalRegion(structure)
    if region is None:
        region = _BySolver(run, program, breakpoints, own)
    return _ByDykstra(run, region, sets, epsilon) if sets else region


def is_native(region: Region) -> bool:
    """Whether a projection takes no convex solve."""
    return isinstance(region, Polyhedron | Cycles | ProximalRegion)


def _polyhedron(program: Program, epsilon: float | None) -> Region | None:
    if not _has_few_rows(program, 0):
        return None
    rows = (program.rows.toarray(), program.row_lower, program.row_upper)
    polyhedron = Polyhedron.of(program.lower, program.upper, *rows)
    return polyhedron if epsilon is None else Cycles(polyhedron, epsilon, _MOST_CYCLES)


def _has_few_rows(program: Program, more: int) -> bool:
    work = (len(program.row_lower) + more) ** 2 * program.size
    inequalities = np.count_nonzero(program.row_lower < program.row_upper)
    return bool(work <= _MOST_WORK and inequalities <= _MOST_INEQUALITIES)


def _has_native_step(structure: Structure, own: int) -> bool:
    program, quadratics = structure.program, structure.quadratics
    if (
        any((structure.losses, structure.hinges, program.cones))
        or len(quadratics) > _MOST_QUADRATICS
    ):
        return False
    factors = sum(quadratic.hessian.factor_rows for quadratic in quadratics)
    is_folded = np.all(program.lower[own:] == program.upper[own:])
    return bool(is_folded) and _has_few_rows(program, factors)


class _BySolver:
    def __init__(self, run: Run, program: Program, breakpoints: tuple[Loss, ...], own: int) -> None:
        program = reduce(with_loss, breakpoints, program.without_cost())
        self._own, self._slopes = own, program.linear
        nearest = Hessian(padded(np.ones(own), program.size))
        self._solver = run.solver_for(replace(program, hessian=nearest, linear=0 * program.linear))

    def project(self, v: Floats, x: Floats, step: float = 0.0) -> bool:
        pull = padded(v[: self._own], len(self._slopes))
        solution = self._solver.solve(linear=step * self._slopes - pull)
        if solution.solved:
            x[:] = padded(solution.z[: self._own], len(x))
        return solution.solved


class _ByDykstra:
    def __init__(self, run: Run, base: Region, sets: Sequence[Membership], epsilon: float) -> None:
        self._run, self._base, self._epsilon, self._found = run, base, epsilon, True
        self._projections, self._step = [*map(_onto, sets), self._onto_base], 0.0

    def _onto_base(self, v: Floats) -> Floats:
        self._run.check_time()
        x = v.copy()
        self._found &= self._base.project(v, x, self._step)
        return x

    def project(self, v: Floats, x: Floats, step: float = 0.0) -> bool:
        self._found, self._step = True, step
        x[:], met = dykstra(self._projections, v, self._epsilon, _MOST_SLOW_CYCLES)
        return met and self._found


def _onto(membership: Membership) -> Projection:
    def project(v: Floats) -> Floats:
        x = v.copy()
        x[membership.columns] = projection(membership.set, v[membership.columns])
        return x

    return project
