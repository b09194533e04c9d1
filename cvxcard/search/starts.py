"""First supports from convex solves."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.arrays import Floats, Ints
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.run import Run
from cvxcard.subproblems.solution import Solution

_ROUNDS = 6


def rounded(model: Model, z: Floats) -> Ints:
    """The support nearest to z in scaled units, so that the user's units do not matter."""
    program, rules = model.program, model.rules
    sizes = program.scaling.columns[rules.columns]
    weight = np.maximum(
        program.hessian.diagonal[rules.columns], 1 / (program.scaling.cost * sizes**2)
    )
    if not program.hessian.diagonal.any():
        weight = weight * 1e6  # a price says nothing about distances here
    tidy = z.copy()
    tiny = rules.distances(z)[0] <= 1e-7 * sizes
    tidy[rules.columns[tiny]] = np.clip(z[rules.columns], rules.low[0], rules.high[0])[tiny]
    return nearest_support(rules, tidy, weight)


def reweighted(run: Run, relaxation: Solution) -> Ints:
    """Candes, Wakin and Boyd's reweighted l1, where only the prices count.

    It finds the sparse solutions of a linear system, to which no cost points the way.
    """
    model = run.model
    program, rules = model.program, model.rules
    z, size = relaxation.z, rules.size
    if not rules.prices.any():
        return rounded(model, z)
    sizes, rest = program.scaling.columns[rules.columns], np.clip(0.0, rules.low[0], rules.high[0])
    pick = sp.eye_array(program.size, format="csr")[rules.columns]
    own, free = sp.eye_array(size), np.full(size, np.inf)
    rows = sp.block_array([[pick, own], [-pick, own]], format="csr")
    lifted = program.with_columns(np.zeros(size), free).with_rows(
        rows, np.append(rest, -rest), np.append(free, free)
    )
    solver = run.solver_for(lifted)
    prices = np.bincount(rules.slot, (rules.prices / rules.members)[rules.entries.unit], size).clip(
        min=0
    )
    softening = np.max(np.abs(z[rules.columns] - rest) / sizes) or 1.0
    distance = np.zeros(size)
    for _ in range(_ROUNDS):
        run.check_time(grace=True)
        solution = solver.solve(
            linear=np.append(program.linear, prices / sizes / (distance + softening))
        )
        if not solution.solved:
            break
        z = solution.z[: program.size]
        distance = solution.z[program.size :] / sizes
        softening = 0.2 * distance.max() or 1.0
    return rounded(model, z)
