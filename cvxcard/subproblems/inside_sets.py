"""The convex solve within sets that the program does not state.

A set with a CVXPY form, or a convex piece that has one, joins the program. One that is known by its
projection alone is approached by ADMM and then met to rounding by cutting planes.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from cvxcard.bridge.set_forms import with_form
from cvxcard.errors import ModelError
from cvxcard.model.model import Membership, Model
from cvxcard.model.program import Program
from cvxcard.model.solution import FAILED, Solution
from cvxcard.sets import Set
from cvxcard.sets.guarded import project_each, projection
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.utilities.arrays import Bools, Floats, Ints

_INSIDE = 2e-9  # the distance from a set that counts as none, relative to the point's length
_NEAR = 1e-5  # the same, for ADMM to hand over
_ROUNDS, _STEPS, _CUTS = 12, 15, 60

Solve = Callable[[ConvexSolver, Floats, Floats], Solution]

_stated: WeakKeyDictionary[Model, tuple[Program, list[Membership]]] = WeakKeyDictionary()


def solve_with_sets(
    model: Model,
    solver: ConvexSolver,
    lower: Floats,
    upper: Floats,
    near: Floats | None,
    solve: Solve,
) -> Solution:
    """A point within these bounds and every set: the best one, if the sets are convex.

    Of a set that is not convex, the part around `near` is searched. `solve` solves a program.
    """
    if model not in _stated:
        _stated[model] = _with_forms(model.program, model.sets)
    program, unstated = _stated[model]
    task = _Task(solver, solve, lower, upper)
    exact = all(member.set.convex for member in unstated)
    if not exact:
        if near is None:
            relaxed = task.solve(program)
            near = relaxed.z if relaxed.solved else np.zeros(len(lower))
        near = np.clip(near[: len(lower)], lower, upper)
        program, unstated = _with_pieces(program, unstated, near)
    solution = task.solve(program)
    if solution.status == "infeasible":
        return solution if exact else FAILED
    if unstated and not (solution.solved and _inside(unstated, solution.z, task.floor)):
        start = solution.z if solution.solved and exact else near
        solution = task.by_projections(program, unstated, start)
    if not solution.solved:
        return solution
    size, original = len(lower), model.program
    z, duals = solution.z[:size], solution.row_duals[: len(original.row_lower)]
    cone_duals = solution.cone_duals[: len(original.cone_offset)]
    value = original.cost(z)
    return Solution("solved", value, -np.inf, z, duals, cone_duals, solution.reduced[:size])


def _with_forms(program: Program, sets: Sequence[Membership]) -> tuple[Program, list[Membership]]:
    """The program with every CVXPY form added, and the sets that have none."""
    unstated = []
    for member in sets:
        if member.set.convex and (joined := with_form(program, member)) is not None:
            program = joined
        else:
            unstated.append(member)
    return program, unstated


def _with_pieces(
    program: Program, sets: Sequence[Membership], near: Floats
) -> tuple[Program, list[Membership]]:
    pieces = []
    for columns, the_set in sets:
        piece = None if the_set.convex else the_set.piece(projection(the_set, near[columns]))
        if piece is not None and not (isinstance(piece, Set) and piece.convex):
            name = type(the_set).__name__
            raise ModelError(f"{name}.piece must return a convex Set or None, not {piece!r}.")
        pieces.append(Membership(columns, the_set if piece is None else piece))
    return _with_forms(program, pieces)


def _inside(sets: Sequence[Membership], z: Floats, floor: float) -> bool:
    return all(
        np.linalg.norm(projection(the_set, z[columns]) - z[columns])
        <= _INSIDE * np.hypot(np.linalg.norm(z[columns]), floor)
        for columns, the_set in sets
    )


class _Task:
    """Solves on one support."""

    def __init__(self, solver: ConvexSolver, solve: Solve, lower: Floats, upper: Floats) -> None:
        self._outer, self._solve, self.lower, self.upper = solver, solve, lower, upper
        self.floor = 1e-2 * float(solver.program.scaling.columns.min())

    def _solver(self, program: Program) -> ConvexSolver:
        return ConvexSolver(program, self._outer.choice, self._outer.deadline)

    def _bounds(self, program: Program) -> tuple[Floats, Floats]:
        lower, upper, size = program.lower.copy(), program.upper.copy(), len(self.lower)
        lower[:size] = np.maximum(lower[:size], self.lower)
        upper[:size] = np.minimum(upper[:size], self.upper)
        return lower, upper

    def solve(self, program: Program) -> Solution:
        solver = self._outer if program is self._outer.program else self._solver(program)
        return self._solve(solver, *self._bounds(program))

    def by_projections(
        self, program: Program, sets: Sequence[Membership], start: Floats | None
    ) -> Solution:
        z = np.zeros(program.size)
        if start is not None:
            z[: len(start)] = start
        columns = np.concatenate([member.columns.ravel() for member in sets])
        convex = all(member.set.convex for member in sets)
        outside, rho = self._admm(program, sets, columns, z[columns], convex)
        if outside is None:
            return FAILED
        nearest = project_each(sets, outside)
        # An entry that the projection holds still is at a bound, or one of a few allowed values.
        held = _held_still(sets, outside, nearest, self.floor)
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns[held]] = np.maximum(lower[columns[held]], nearest[held])
        upper[columns[held]] = np.minimum(upper[columns[held]], nearest[held])
        narrowed = replace(program, lower=lower, upper=upper)
        solution = self.solve(narrowed)
        if solution.solved and _inside(sets, solution.z, self.floor):
            return solution
        if not solution.solved and solution.status != "unbounded":
            narrowed = program
        # The pull toward ADMM's point keeps the cutting planes from wandering.
        program = _pulled(narrowed, columns, rho, nearest)
        for _ in range(_CUTS):
            program = _with_cuts(program, sets, outside)
            if not (solution := self.solve(program)).solved:
                return FAILED
            if _inside(sets, solution.z, self.floor):
                return solution
            outside = solution.z[columns]
        return FAILED

    def _admm(
        self, program: Program, sets: Sequence[Membership], columns: Ints, x: Floats, convex: bool
    ) -> tuple[Floats | None, float]:
        """The last point that was projected, and the weight."""
        scaling = self._outer.program.scaling
        rho = (1.0 if convex else 10.0) / (scaling.cost * np.median(scaling.columns[columns]) ** 2)
        y, dual, bounds = project_each(sets, x), np.zeros(len(x)), self._bounds(program)
        outside, cut = x, program
        for _ in range(_ROUNDS):
            solver = self._solver(_pulled(program, columns, rho, np.zeros(len(x))))
            for _ in range(_STEPS):
                pull = rho * np.bincount(columns, y - dual, program.size)
                solution = solver.solve(*bounds, linear=program.linear - pull)
                if not solution.solved or time.perf_counter() > solver.deadline:
                    return None, rho
                x = solution.z[columns]
                outside, previous = x + dual, y
                y = project_each(sets, outside)
                dual = outside - y
                size = np.hypot(np.linalg.norm(x), self.floor)
                apart, moved = np.linalg.norm(x - y) / size, np.linalg.norm(y - previous) / size
                if max(apart, moved) <= _NEAR:
                    return outside, rho
            # If the sets and the constraints do not meet, ADMM's normals come to show it.
            if convex and apart > 100 * moved:
                cut = _with_cuts(cut, sets, outside)
                if self.solve(cut).status == "infeasible":
                    return None, rho
            change = np.clip(np.sqrt(apart / max(moved, 1e-300)), 0.1 if convex else 1.5, 10.0)
            rho, dual = rho * change, dual / change
        return outside, rho / change


def _held_still(sets: Sequence[Membership], values: Floats, nearest: Floats, floor: float) -> Bools:
    nudge = np.random.default_rng(0).uniform(0.5, 1.0, len(values))
    nudge *= 1e-8 * max(np.abs(values).max(), floor)
    return (project_each(sets, values + nudge) == nearest) & (
        project_each(sets, values - nudge) == nearest
    )


def _pulled(program: Program, columns: Ints, rho: float, target: Floats) -> Program:
    """The program with rho / 2 * |z[columns] - target|^2 in its cost, up to a constant."""
    copies = np.bincount(columns, minlength=program.size).astype(float)
    hessian = program.hessian.plus_diagonal(rho * copies)
    linear = program.linear - rho * np.bincount(columns, target, program.size)
    return replace(program, hessian=hessian, linear=linear)


def _with_cuts(program: Program, sets: Sequence[Membership], values: Floats) -> Program:
    """The program with the half-space through each projection that shuts `values` out."""
    nearest, first = project_each(sets, values), 0
    for columns, _ in sets:
        span = slice(first, first := first + columns.size)
        normal = (values - nearest)[span]
        if (length := np.linalg.norm(normal)) > 1e-10 * np.linalg.norm(values[span]):
            row = np.bincount(columns.ravel(), normal / length, program.size)
            level = np.array([normal @ nearest[span] / length])
            program = program.with_rows(sp.csr_array(row[None]), np.array([-np.inf]), level)
    return program
