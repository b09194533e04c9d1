"""What must be exact: the last solve on a support, and the bound from the relaxation's fit."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.model.csr import placed
from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program, Sides
from cvxcard.model.solution import Guess, Solution
from cvxcard.running.run import Run
from cvxcard.search.local.fitter import Fit
from cvxcard.search.newton.batch import Batch, gather
from cvxcard.search.newton.dense_terms import DenseTerms
from cvxcard.search.newton.interior import Outcome
from cvxcard.search.newton.values import smooth_hessian, values_at
from cvxcard.subproblems.active_set import solve_active_set
from cvxcard.subproblems.backends import SolverChoice
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import padded
from cvxcard.utilities.tolerances import FEASIBILITY

_STEPS = 6  # from a fit, Newton's method takes two or three
_SETTLED = 1e-16  # of the scale: a step that gains less ends it


def finish_by_newton(run: Run, terms: DenseTerms, fit: Fit, scale: float) -> Point | None:
    """The point on the fit's support, to rounding. None if a convex solver must find it.

    The columns that stand for the losses in the model's program are left at zero.
    """
    model, program, rules, sides = run.model, terms.program, terms.rules, terms.sides
    smooth, structure = model.smooth, terms.structure
    if smooth is None or program.rows is not smooth.program.rows:  # not just losses in the cost
        return None
    if structure.hinges or structure.quadratics or len(structure.breakpoints.at):
        return None
    if model.is_lifted or run.choice != SolverChoice():
        return None
    height, z = len(program.row_lower), fit.z.copy()
    duals = sides.row_duals(fit.multipliers, height)
    batch = gather(terms, [terms.moving(fit.support)])
    columns, (lower, upper) = batch.columns[0], terms.bounds(fit.support)
    rows, size = program.row_block(np.arange(height), columns), len(columns)
    sparse = placed(rows, np.arange(size), size)
    for _ in range(_STEPS):
        here, outside = z[columns], program.activity(z) - rows @ z[columns]
        values = values_at(terms, batch, (z - terms.origin)[None, columns])
        gradient = values.gradient[0]
        hessian = smooth_hessian(batch, values.loss_residuals, np.ones((1, 1)), 0.0)[0]
        if not np.isfinite(hessian).all():
            return None
        least, most = program.row_lower - outside, program.row_upper - outside
        ends = Sides(lower[columns], upper[columns], least, most)
        step = Program.of(Hessian.of_array(hessian), gradient - hessian @ here, sparse, ends)
        guess = Guess(here, duals, gradient - duals @ rows)
        solution = solve_active_set(step, step.lower, step.upper, guess)
        if not solution.solved:
            return None
        moved, z[columns], duals = solution.z - here, solution.z, solution.row_duals
        if moved @ hessian @ moved <= _SETTLED * scale:
            break
    else:
        return None

    value, gradient = smooth.function(z)
    value, gradient = value + program.cost(z), gradient + program.gradient(z)
    if not value + rules.price(fit.support) <= fit.score.cost + 1e-5 * scale:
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


def tangent_bound(terms: DenseTerms, batch: Batch, outcome: Outcome, scale: float) -> float:
    """A bound on the first support's cost: the Lagrangian's tangent at its lowest.

    It holds for any point and any multipliers, however inexact.
    """
    if terms.program.hessian.deficit.any():
        return -math.inf
    x, values = outcome.x[0], values_at(terms, batch, outcome.x)
    multipliers = np.where(terms.equal, outcome.multipliers[0], outcome.multipliers[0].clip(min=0))
    weights = np.append(1.0, multipliers[: terms.sides.nonlinear]) @ batch.hinge_weights[0]
    slopes = np.clip(outcome.hinge_slopes[0], 0.0, weights)
    level = values.smooth_cost[0] + multipliers @ values.smooth_functions[0]
    level += slopes @ values.hinge_residuals[0]
    tangent = (
        values.gradient[0] + multipliers @ values.jacobian[0] + batch.hinge_features[0] @ slopes
    )
    low, high = ((end - terms.origin)[batch.columns[0]] for end in terms.implied_bounds)
    far = np.where(tangent > 0, np.maximum(batch.lower[0], low), np.minimum(batch.upper[0], high))
    reach = np.maximum(np.abs(x), terms.sizes[batch.columns[0]])
    flat = np.abs(tangent) * reach <= FEASIBILITY * max(scale, abs(level))
    step = np.where(flat & (np.abs(far - x) > 1e3 * reach), -np.sign(tangent) * 10 * reach, far - x)
    # A ridge term keeps the cost above its tangent by a known parabola.
    ridge = terms.program.hessian.separable[batch.columns[0]]
    with np.errstate(all="ignore"):
        step = np.where(np.abs(ridge * step) > np.abs(tangent), -tangent / ridge, step)
        bound = float(level + step @ (tangent + ridge * step / 2))
    return bound if math.isfinite(bound) else -math.inf
