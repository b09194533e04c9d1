"""First supports from convex solves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxcard.model.solution import Solution
from cvxcard.running.run import Run
from cvxcard.search.walks.first_supports import support_near
from cvxcard.utilities.arrays import Floats, Ints

_FAR = 1e3  # in scaled units
_ROUNDS = 5  # of reweighting; the support has settled by then
_SOFTENING = 0.2  # of the largest entry


def stand_in(run: Run) -> Solution:
    """A point to start from where the relaxation is unbounded, or its solve has failed."""
    program, rules = run.model.program, run.model.rules
    lower, upper = rules.hull(rules.present, program.lower, program.upper)
    z, reach = np.clip(0.0, lower, upper), _FAR * program.scaling.columns
    boxed = run.solver.solve(np.maximum(lower, z - reach), np.minimum(upper, z + reach))
    if boxed.solved:
        return boxed
    z = np.clip(program.scaling.columns, lower, upper)  # it rounds to a full support
    none = np.zeros(len(program.row_lower)), np.zeros(len(program.cone_offset))
    return Solution("failed", np.inf, -np.inf, z, *none, program.gradient(z))


def reweighted(run: Run, z: Floats) -> Iterator[Ints]:
    """Supports by reweighted l1, first from equal weights and then from random ones.

    This finds the sparse solutions of a linear system, to which no cost points the way. See
    Candes, Wakin and Boyd, "Enhancing Sparsity by Reweighted l1 Minimization".
    """
    model = run.model
    program, rules, size = model.program, model.rules, model.rules.size
    sizes, rest = program.scaling.columns[rules.columns], rules.rest_values()
    pick, own = sp.eye_array(program.size, format="csr")[rules.columns], sp.eye_array(size)
    rows = sp.block_array([[pick, own], [-pick, own]], format="csr")
    lifted = program.with_columns(np.zeros(size), np.full(size, np.inf))
    solver = run.solver_for(
        lifted.with_rows(rows, np.append(rest, -rest), np.full(2 * size, np.inf))
    )
    prices = np.bincount(rules.slot, (rules.prices / rules.members)[rules.entries.unit], size)
    prices = prices.clip(min=0) if prices.max() > 0 else np.full(size, 1 / program.scaling.cost)

    largest = np.max(np.abs(z[rules.columns] - rest) / sizes) or 1.0
    distance = np.full(size, largest)
    while True:
        for _ in range(_ROUNDS):
            run.check_time(grace=True)
            weights = prices / sizes / (distance + _SOFTENING * (distance.max() or 1.0))
            solution = solver.solve(linear=np.append(program.linear, weights))
            if not solution.solved:
                return
            z, distance = solution.z[: program.size], solution.z[program.size :] / sizes
        run.solver.work, solver.work = run.solver.work + solver.work, 0.0
        yield support_near(model, z)
        distance = largest * run.rng.random(size) ** 2
