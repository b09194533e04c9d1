"""What must be exact: the last solve on a support, and the bound from the relaxation's fit."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import placed
from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program
from cvxcard.model.solution import Guess, Solution
from cvxcard.running.run import Run
from cvxcard.search.cores.engine import Fit
from cvxcard.search.cores.landscape import Landscape
from cvxcard.search.losses.batch import Batch
from cvxcard.search.losses.interior import Outcome
from cvxcard.search.losses.newton_model import NewtonModel
from cvxcard.search.losses.values import values_at
from cvxcard.subproblems.active_set import solve_active_set
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import padded

_STEPS = 6  # from a fit, Newton's method takes two or three
_SETTLED = 1e-16  # of the stake: a step that gains less ends it
_FLAT = 1e-7  # of the stake: on an unbounded column, a slope this small is the solve's own error


def finish_by_newton(run: Run, land: Landscape, fit: Fit, stake: float) -> Point | None:
    """The point on the fit's support, to rounding. None if a convex solver must find it.

    The columns that stand for the losses in the model's program are left at zero.
    """
    model, program, rules, sides = run.model, land.program, land.rules, land.sides
    smooth, structure = model.smooth, land.structure
    as_given = smooth is not None and program.rows is smooth.program.rows
    if not as_given or structure.hinges or structure.caps or run.choice != SolverChoice():
        return None
    if model.lifted.stop > model.lifted.start or len(structure.kinks.at):
        return None
    lower, upper = rules.bounds(fit.support, program.lower, program.upper)
    columns = np.append(rules.columns[rules.away_from_rest(fit.support)], land.uncounted)
    size, height, z = len(columns), len(program.row_lower), fit.z.copy()
    duals = sides.row_duals(fit.multipliers, height)
    for _ in range(_STEPS if size else 0):
        newton = NewtonModel(land, fit._replace(z=z), None, stake)
        local, every = newton.expansion(columns), np.arange(size)
        rows = program.row_block(np.arange(height), columns)
        outside = program.activity(z) - rows @ local.z
        step = Program(
            Hessian.of_array(local.hessian),
            local.gradient - local.hessian @ local.z,
            0.0,
            *(lower[columns], upper[columns], placed(rows, every, size)),
            *(program.row_lower - outside, program.row_upper - outside),
            *(sp.csr_array((0, size)), np.zeros(0)),
        )
        guess = Guess(local.z, duals, local.gradient - duals @ rows)
        solution = solve_active_set(step, step.lower, step.upper, guess)
        if not solution.solved:
            return None
        moved, z[columns], duals = solution.z - local.z, solution.z, solution.row_duals
        if moved @ local.hessian @ moved <= _SETTLED * stake:
            break
    else:
        return None
    assert smooth is not None
    value, gradient = smooth.function(z)
    value, gradient = value + program.cost(z), gradient + program.gradient(z)
    if not value + rules.price(fit.support) <= fit.score.cost + 1e-5 * stake:
        return None
    whole = model.program
    solution = Solution(
        "solved",
        value,
        -math.inf,
        padded(z, whole.size),
        padded(duals, len(whole.row_lower)),
        np.zeros(len(whole.cone_offset)),
        padded(gradient - program.pull(duals), whole.size),
    )
    return Point(fit.support, solution, value + rules.price(fit.support))


def tangent_bound(land: Landscape, batch: Batch, outcome: Outcome, stake: float) -> float:
    """A bound on the first support's cost: the Lagrangian's tangent at its lowest.

    It holds for any point and any multipliers, however inexact.
    """
    if land.program.hessian.deficit.any():
        return -math.inf
    x, values = outcome.x[0], values_at(land, batch, outcome.x)
    multipliers = np.where(land.equal, outcome.multipliers[0], outcome.multipliers[0].clip(min=0))
    weights = np.append(1.0, multipliers[: land.sides.budgets]) @ batch.hinge_weights[0]
    slopes = np.clip(outcome.hinge_slopes[0], 0.0, weights)
    level = values.smooth_cost[0] + multipliers @ values.smooth_functions[0]
    level += slopes @ values.hinge_residuals[0]
    tangent = (
        values.gradient[0] + multipliers @ values.jacobian[0] + batch.hinge_features[0] @ slopes
    )
    # Rows that lack their hinges are only looser, so what they imply still holds.
    low, high = ((end - land.origin)[batch.columns[0]] for end in land.program.implied_bounds)
    far = np.where(tangent > 0, np.maximum(batch.lower[0], low), np.minimum(batch.upper[0], high))
    reach = np.maximum(np.abs(x), land.sizes[batch.columns[0]])
    flat = np.abs(tangent) * reach <= _FLAT * max(stake, abs(level))
    step = np.where(flat & (np.abs(far - x) > 1e3 * reach), -np.sign(tangent) * 10 * reach, far - x)
    # A ridge term keeps the cost above its tangent by a known parabola.
    ridge = land.program.hessian.separable[batch.columns[0]]
    with np.errstate(all="ignore"):
        step = np.where(np.abs(ridge * step) > np.abs(tangent), -tangent / ridge, step)
        bound = float(level + step @ (tangent + ridge * step / 2))
    return bound if math.isfinite(bound) else -math.inf
