"""The quadratic model of the Lagrangian around a fit.

Quadratic constraints, cones and nonlinear rows act by their multipliers, and the linear rows stay
rows. A move is no small step, so each term is modelled over the distance of a typical move.
"""

from __future__ import annotations

from dataclasses import replace
from random import Random
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from cvxcard.model.breakpoints import PricedBreakpoints
from cvxcard.model.csr import placed, row_of_entry
from cvxcard.model.hessian import Factor, Hessian
from cvxcard.model.program import Program, Sides
from cvxcard.model.scaling import Scaling
from cvxcard.model.structure import Duals
from cvxcard.search.local.barriers import barrier_terms
from cvxcard.search.local.fitter import Fit
from cvxcard.search.local.secants import secant_model
from cvxcard.search.local.terms import Terms
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY

# A rounded hinge takes in this many times sqrt(residuals x columns that move), from least to most.
_NARROW, _WIDE = (0.35, 2.0), (1.5, 4.0)
_TAIL = 30  # residuals that count for each positive one: a short tail needs a narrow rounding
_LEAST_MULTIPLIER = 0.02  # of the scale: even a constraint with room warns of moves that break it


class Quadratic(NamedTuple):
    """In the step from z. The bounds are those of the centre's support."""

    z: Floats
    program: Program  # its cost lacks the breakpoints
    breakpoints: PricedBreakpoints  # of z itself
    corrections: Floats  # disjuncts x counted columns: what the model leaves out in each disjunct
    binding: Bools  # of the program's rows
    ties: Ints  # the program's rows that determine a column each


def expand(terms: Terms, centre: Fit, duals: Duals, scale: float, random: Random) -> Quadratic:
    """`scale` is the size of the cost. Chance picks how widely hinges are rounded."""
    structure, program, z = terms.structure, terms.program, centre.z
    multipliers = np.append(1.0, (-duals.rows * terms.nonlinear).clip(min=0))
    gradient, diagonal = program.gradient(z) + program.pull(multipliers[1:]), np.zeros(len(z))
    factors, separable = [], []
    for multiplier, quadratic in zip(duals.quadratics, structure.quadratics, strict=True):
        gradient += multiplier * (quadratic.hessian.dot(z) + quadratic.linear)
        multiplier = max(multiplier, _LEAST_MULTIPLIER * scale)
        diagonal += multiplier * quadratic.hessian.separable
        factors += [Factor(t.columns, t.matrix, multiplier, False) for t in quadratic.hessian.terms]

    for loss, features in zip(structure.losses, terms.losses, strict=True):
        weights = loss.weights * multipliers[loss.owners]
        if loss.is_separable:
            separable.append(replace(loss, weights=weights))
            continue
        r = features.residuals(z)
        gradient[loss.columns] += features.rows @ (weights * loss.curve.slope(r))
        curvature = weights * loss.curve.mean_curvature(r)
        factors.append(_factor(loss.columns, loss.curve.centred(r, features.rows, 1.0), curvature))
    moved = int(np.count_nonzero(z != terms.origin if terms.carries_uncounted else centre.support))
    for hinges, features in zip(structure.hinges, terms.hinges, strict=True):
        weights = multipliers @ hinges.weights
        slope, curvature = _rounded(features.residuals(z), moved, random)
        gradient[hinges.columns] += features.rows @ (weights * slope)
        factors.append(_factor(hinges.columns, features.rows, weights * curvature))
    secants = secant_model(
        terms, centre, separable, structure.breakpoints.priced(multipliers, len(z))
    )
    gradient += secants.slope
    if program.cones or len(terms.soft_rows) or len(terms.soft_bounds):
        pull, root = barrier_terms(terms, z, duals, gradient, scale)
        gradient -= pull
        factors.append(Factor(np.arange(len(z)), root, 1.0, is_lasting=False))
    hessian = program.hessian.plus(diagonal + secants.curvature, factors)

    is_kept = ~terms.nonlinear | terms.linearised
    is_kept[terms.soft_rows] = False
    if terms.linearised.any():
        program = _linearised(terms, z)
        gradient -= program.pull(multipliers[1:] * terms.linearised)
    local = _program(terms, program, centre, hessian, np.nan_to_num(gradient), is_kept, scale)
    slack = np.minimum(-local.row_lower, local.row_upper) * local.scaling.rows
    ties = (np.cumsum(is_kept) - 1)[terms.ties[0]]
    return Quadratic(
        z, local, secants.breakpoints, secants.corrections, slack <= LOW_ACCURACY, ties
    )


def _linearised(terms: Terms, z: Floats) -> Program:
    """The program with the tangents of its losses in their rows."""
    program, height = terms.program, 1 + len(terms.program.row_lower)
    rows, upper = program.rows, program.row_upper
    for loss in terms.structure.losses:
        r, every = loss.residuals(z), np.arange(len(loss.offset))
        owners = np.broadcast_to(loss.owners, len(r))
        shares = sp.csr_array((loss.weights, (owners, every)), shape=(height, len(r)))[1:]
        slopes = shares @ sp.diags_array(np.nan_to_num(loss.curve.slope(r))) @ loss.matrix
        tangents = placed(slopes, loss.columns, program.size)
        rows, upper = rows + tangents, upper + tangents @ z - shares @ loss.curve.value(r)
    return replace(program, rows=sp.csr_array(rows), row_upper=upper)


def _factor(columns: Ints, features: Any, curvature: Floats) -> Factor:
    roots = np.sqrt(np.nan_to_num(curvature, posinf=0.0))
    matrix = sp.csc_array((features * roots).T) if sp.issparse(features) else (features * roots).T
    return Factor(columns, matrix, 1.0, is_lasting=False)


def _rounded(r: Floats, moved: int, random: Random) -> tuple[Floats, Floats]:
    """The slope and curvature of a rounded max(r, 0).

    Softplus suits a tail of few residuals. Where both signs abound, the parabola that lies above
    a rounded hinge, as in reweighted least squares, is the better guide over many moves.
    """
    from_above = random.random() < 1 - 2.5 * abs(np.mean(r > 0) - 0.5)
    least, most = _WIDE if from_above else _NARROW
    crowd = min(len(r), _TAIL * (1 + int(np.count_nonzero(r > 0))))
    spread = least * (most / least) ** random.random() * np.sqrt(crowd * (1 + moved))
    near = min(moved + int(spread), len(r) - 1)
    width = np.partition(np.abs(r), near)[near] / 2 or np.abs(r).max() or 1.0
    if from_above:
        reach = np.hypot(r, width)
        return (1 + r / reach) / 2, 1 / (2 * reach)
    slope = expit(r / width)
    return slope, slope * (1 - slope) / width


def _program(
    terms: Terms,
    program: Program,
    centre: Fit,
    hessian: Hessian,
    gradient: Floats,
    is_kept: Bools,
    scale: float,
) -> Program:
    z = centre.z
    rows = program.rows if is_kept.all() else program.rows[np.flatnonzero(is_kept)]
    lower, upper = (side - z for side in terms.bounds(centre.support))
    lower[terms.soft_bounds], upper[terms.soft_bounds] = -np.inf, np.inf
    # An epigraph column whose rows act by their multipliers has nothing left to move it.
    is_idle = (hessian.diagonal == 0) & (np.bincount(rows.indices, minlength=len(z)) == 0)
    idle = terms.uncounted[is_idle[terms.uncounted]]
    lower[idle] = upper[idle] = 0.0
    sizes, activity, largest = terms.typical_moves(z), rows @ z, np.zeros(rows.shape[0])
    np.maximum.at(largest, row_of_entry(rows), np.abs(rows.data) * sizes[rows.indices])
    least, most = program.row_lower[is_kept] - activity, program.row_upper[is_kept] - activity
    units = Scaling(sizes, 1 / np.where(largest > 0, largest, 1.0), np.zeros(0), 1 / scale)
    return Program.of(hessian, gradient, rows, Sides(lower, upper, least, most), units)
