"""The convex solve on a support, with which every algorithm ends."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxcard.model.model import NEGLIGIBLE, Model
from cvxcard.model.program import Program
from cvxcard.model.solution import FAILED, Guess, Solution
from cvxcard.subproblems.active_set import solve_active_set
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.inside_sets import solve_with_sets
from cvxcard.utilities.arrays import Floats, Ints

FEASIBILITY = 1e-8  # in scaled units


@dataclass(frozen=True, eq=False)
class Point:
    """The best point on a support. Its cost includes the prices."""

    support: Ints
    solution: Solution
    cost: float


def solve_on_support(
    model: Model,
    solver: ConvexSolver,
    support: Ints,
    guess: Guess | None = None,
    whole: Floats | None = None,
) -> Point:
    """`guess` may spare the solver. `whole` is a z whose integer columns are held, rounded.

    It also picks the part of any set that is not convex.
    """
    rules = model.rules
    point = _solve(model, solver, support, guess, whole)
    if not point.solution.solved:
        return point
    # An entry that may count, but came out as zero, must be exactly zero and go unpaid.
    z = point.solution.z
    leaner = rules.support_of(z, model.negligible)
    every = np.arange(rules.size)
    leaner = np.where(rules.low[leaner, every] == rules.high[leaner, every], leaner, support)
    if np.array_equal(leaner, support) or not rules.allows(leaner):
        return point
    if not rules.distances(z)[leaner, every].any():
        return Point(leaner, point.solution, point.solution.value + rules.price(leaner))
    lean = _solve(model, solver, leaner, point.solution.guess, whole)
    slack = 1e-8 * abs(point.cost) + model.cost_tolerance
    return lean if lean.cost <= point.cost + slack else point


def _solve(
    model: Model, solver: ConvexSolver, support: Ints, guess: Guess | None, whole: Floats | None
) -> Point:
    program = model.program
    lower, upper = model.rules.bounds(support, program.lower, program.upper)
    if whole is not None and model.integer.any():
        held = np.rint(whole[model.integer])
        lower[model.integer] = np.maximum(lower[model.integer], held)
        upper[model.integer] = np.minimum(upper[model.integer], held)
    if model.sets:
        near = guess.z if whole is None and guess is not None else whole
        solution = solve_with_sets(model, solver, lower, upper, near, solve_accurately)
    else:
        solution = solve_accurately(solver, lower, upper, guess)
    if solution.solved and model.lifted.stop > model.lifted.start:
        solution = replace(solution, z=_on_equalities(program, solution.z, lower, upper))
    if solution.solved:
        reach = max(1.0, np.abs(solution.z / program.scaling.columns).max())
        if not program.violation(solution.z) <= FEASIBILITY * reach:
            solution = replace(FAILED, bound=solution.bound)
        # Far out along a flat direction of Q, the cost is nothing but rounding.
        elif reach > 1e4 and 1e-12 * (program.hessian.diagonal @ solution.z**2) > (
            abs(solution.value) + 1 / program.scaling.cost
        ):
            solution = FAILED
    return Point(support, solution, solution.value + model.rules.price(support))


def solve_accurately(
    solver: ConvexSolver, lower: Floats, upper: Floats, guess: Guess | None = None
) -> Solution:
    """Solve within these bounds; to rounding if the constraints are linear and few."""
    program = solver.program
    if guess is not None and not program.cones and solver.choice.name is None:
        solution = solve_active_set(program, lower, upper, guess, largest=2000)
        if solution.solved:
            return solution
    solution = solver.solve(lower, upper)
    if solution.solved and not program.cones:
        exact = solve_active_set(program, lower, upper, solution.guess)
        if exact.solved:
            return exact
    return solution


def _on_equalities(program: Program, z: Floats, lower: Floats, upper: Floats) -> Floats:
    """The nearest point at which the equalities hold to rounding, so that zeros are zeros."""
    scaling, equal = program.scaling, np.flatnonzero(program.row_lower == program.row_upper)

    def residual(z: Floats) -> Floats:
        return ((program.row_upper - program.rows @ z) * scaling.rows)[equal]

    if np.abs(residual(z)).max(initial=0) <= 1e-15 * np.abs(z / scaling.columns).max():
        return z
    room = np.minimum(z - lower, upper - z) / scaling.columns
    z = np.where(room > NEGLIGIBLE, z, np.where(z - lower < upper - z, lower, upper))
    freedom = sp.diags_array(scaling.columns * (room > NEGLIGIBLE))
    rows = sp.diags_array(scaling.rows[equal]) @ program.rows[equal] @ freedom
    system = sp.block_array(
        [[sp.eye_array(len(z)), rows.T], [rows, -1e-12 * sp.eye_array(len(equal))]], format="csc"
    )
    factors = splu(sp.csc_matrix(system))
    for _ in range(3):
        z = z + freedom @ factors.solve(np.append(np.zeros(len(z)), residual(z)))[: len(z)]
    return np.clip(z, lower, upper)
