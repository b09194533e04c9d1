"""A quadratic model of any convex program around one of its solutions.

The tableau ranks supports on it, and the real solver then judges the best. Cones give their
curvature. Constraints on uncounted columns become springs, stiff where they are nearly binding,
so that those columns can be eliminated. The model has the program's gradient, duals included.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model.hessian import Factor
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.solution import Solution
from cvxcard.utilities.arrays import Bools, Floats

_MOST_HARD_ROWS = 150  # the tableau carries each at every step; more become springs
_FEW_BOUNDED = 8  # uncounted columns; so few are carried with their bounds as they are
_NEARNESS = 0.3  # of the typical slack: a constraint this close counts as nearly binding
_STIFFNESS = 100.0  # of a cone's boundary, against its curvature
_BINDING = 1e-6  # in scaled units: the slack that an interior solver leaves


def surrogate(program: Program, rules: Rules, solution: Solution) -> Program:
    z, scaling = solution.z, program.scaling
    counted = np.zeros(program.size, bool)
    counted[rules.columns] = True
    hard = _hard_rows(program, counted)
    soft = np.flatnonzero(~hard)
    bounded = np.flatnonzero(~counted & (np.isfinite(program.lower) | np.isfinite(program.upper)))
    if len(bounded) < _FEW_BOUNDED and not program.cones:
        bounded = bounded[:0]

    # Soft rows and the bounds of uncounted columns, side by side in scaled units.
    sizes = np.append(scaling.rows[soft], 1 / scaling.columns[bounded])
    lines = sp.vstack([program.rows[soft], sp.eye_array(program.size, format="csr")[bounded]])
    activity = lines @ z
    slack = sizes * np.minimum(
        activity - np.append(program.row_lower[soft], program.lower[bounded]),
        np.append(program.row_upper[soft], program.upper[bounded]) - activity,
    )
    duals = np.append(solution.row_duals[soft], solution.reduced[bounded])
    springs = sp.diags_array(sizes * np.sqrt(_stiffness(slack, np.abs(duals) / sizes))) @ lines
    factor = sp.csc_array(sp.vstack([springs, _curvature(program, solution) @ program.cone_rows]))

    pull = duals @ lines + solution.cone_duals @ program.cone_rows + (factor @ z) @ factor
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[bounded], upper[bounded] = -np.inf, np.inf
    terms = (*program.hessian.terms, Factor(np.arange(program.size), factor, 1.0))
    return Program(
        replace(program.hessian, terms=terms),
        program.linear - pull,
        0.0,
        lower,
        upper,
        program.rows[np.flatnonzero(hard)],
        program.row_lower[hard],
        program.row_upper[hard],
        program.cone_rows[:0],
        np.zeros(0),
        units=scaling._replace(rows=scaling.rows[hard], cones=np.zeros(0)),
    )


def _hard_rows(program: Program, counted: Bools) -> Bools:
    """The equalities, and the inequalities on counted columns alone if those are few."""
    own = abs(program.rows) @ (~counted).astype(float) == 0
    return (program.row_lower == program.row_upper) | (own & (own.sum() <= _MOST_HARD_ROWS))


def _stiffness(slack: Floats, force: Floats) -> Floats:
    """The curvature of a logarithmic barrier that has been moved a little outward."""
    loose = slack > _BINDING
    if loose.all():
        return np.zeros(len(slack))
    nearness = _NEARNESS * np.median(slack[loose]) if loose.mean() > 0.1 else 1 / _STIFFNESS
    typical = np.mean(force[~loose])
    return np.maximum(force, typical * loose.any()) * nearness / (slack.clip(min=0) + nearness) ** 2


def _curvature(program: Program, solution: Solution) -> Any:
    """R such that R'R is the curvature that the cones give the Lagrangian, on the cone rows."""
    s, y = program.cone_rows @ solution.z + program.cone_offset, solution.cone_duals
    sizes = np.array([cone.size for cone in program.cones], int)
    firsts, kinds = np.cumsum(sizes) - sizes, np.array([cone.kind for cone in program.cones], str)
    tiny = 1e-9 / program.scaling.cones

    # |u| <= t acts as (|u|^2 - t^2) / 2t <= 0.
    first = np.repeat(firsts, sizes)
    inside = np.repeat(kinds == "second_order", sizes) & (first != np.arange(len(s)))
    weights = np.sqrt(inside * y[first].clip(min=0) / np.maximum(s[first], tiny))
    parts = [sp.diags_array(weights, shape=(len(s), len(s)))]

    # The other cones of three rows curve in one direction, and hold firm along their dual.
    for kind in ("exponential", "power"):
        chosen = np.flatnonzero((kinds == kind) & (sizes == 3))
        at = firsts[chosen]
        a, b, c = (s[at + k] for k in range(3))
        b, c = np.maximum(b, tiny[at]), np.maximum(np.abs(c), tiny[at])
        force = np.abs(y[at + 2]) * c
        if kind == "exponential":  # b exp(a / b) <= c
            curving = np.sqrt(force) * np.array([1 / b, -a / b**2, 0 * a])
        else:  # |c| <= a^p b^(1 - p)
            p = np.array([program.cones[k].exponents[0] for k in chosen])
            curving = np.sqrt(force * p * (1 - p)) * np.array(
                [1 / np.maximum(a, tiny[at]), -1 / b, 0 * a]
            )
        places = at + np.arange(3)[:, None]
        normal = y[places] * np.sqrt(_STIFFNESS / np.maximum(force, 1e-12 / program.scaling.cost))
        for values in (curving, normal):
            entries = (values.ravel(), (np.tile(np.arange(len(at)), 3), places.ravel()))
            parts.append(sp.coo_array(entries, shape=(len(at), len(s))))
    return sp.vstack(parts, format="csr")
