"""What a unit step of each integer column does to a point: its cost, its rows and its entries."""

from __future__ import annotations

from dataclasses import replace
from random import Random
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.solution import Solution
from cvxcard.search.local.fitter import Fit, cost_scale
from cvxcard.search.local.quadratic import expand
from cvxcard.search.local.terms import Terms
from cvxcard.search.tabu.restarts import Score
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Bools, Floats

_ENTRANTS = 60  # columns at zero that may enter: those that the relaxation likes best
_MOST_COLUMNS = 600  # the table of pairs grows as their square
_MOST_TIES = 5e6  # entries of the dense response of the tied columns
_TINY = 1e-9  # in scaled units


class Steps(NamedTuple):
    """Steps d from a point cost slope @ d + d @ curvature @ d / 2, and move z by directions @ d."""

    directions: Any  # CSC
    slope: Floats
    curvature: Floats
    rows: Floats  # least <= rows @ d <= most, in scaled units
    least: Floats
    most: Floats
    low: Floats  # on d, where the column is away from zero
    high: Floats
    to_zero: Floats  # the d at which its entry is zero; NaN if there is none
    price: Floats  # of being away from there
    is_determined: bool  # whether the steps say all of z, and the rows all of the constraints


def steps_at(model: Model, terms: Terms, point: Point, relaxed: Solution, random: Random) -> Steps:
    """On the quadratic model that the other searches use. `relaxed` ranks the entrants."""
    program, duals = _local_model(model, terms, point, relaxed, random)
    scaling, z = program.scaling, point.solution.z[: program.size]
    directions = _directions(program, model.integer[: program.size])
    low, high, to_zero, price = _ranges(model, directions, z)
    curvature = program.hessian.diagonal @ directions.multiply(directions)
    promise = (relaxed.reduced[: program.size] @ directions) / np.sqrt(
        curvature + _TINY / scaling.cost
    )
    promise = np.maximum(-promise * (high > 0), promise * (low < 0)) - np.abs(promise) * _TINY
    inactive = to_zero == 0
    count = min(int(np.sum(~inactive)) + _ENTRANTS, _MOST_COLUMNS)
    chosen = np.sort(np.lexsort((-promise, inactive))[:count])
    moving = np.diff(sp.csr_array(directions).indptr)
    directions = directions[:, chosen]

    # A column that follows no step responds freely: it widens its rows, at the cost of their duals.
    free = (moving == 0) & (program.lower < program.upper)
    part = program.rows[:, np.flatnonzero(free)]
    rising, falling = part.maximum(0), part.minimum(0)
    down, up, is_widened = program.lower[free], program.upper[free], np.diff(part.indptr) > 0
    least = program.row_lower - (rising @ up + falling @ down)
    most = program.row_upper - (rising @ down + falling @ up)

    shared = np.flatnonzero(moving > 1)  # as cash is, so that its bounds are rows
    least = np.append(least * scaling.rows, (program.lower / scaling.columns)[shared])
    most = np.append(most * scaling.rows, (program.upper / scaling.columns)[shared])
    own = sp.diags_array(1 / scaling.columns, format="csr")[shared]
    rows = sp.csr_array(sp.vstack([sp.diags_array(scaling.rows) @ program.rows, own]) @ directions)
    matter = (np.isfinite(least) | np.isfinite(most)) & (abs(rows).sum(axis=1) > _TINY)
    touched = np.unique(directions.indices)
    narrow = sp.csr_array(directions)[touched]
    structure = terms.structure
    is_smooth = replace(structure, losses=(), caps=()).is_quadratic and not terms.nonlinear.any()
    in_caps = np.any([np.zeros(len(z)), *(cap.linear for cap in structure.caps)], axis=0)
    return Steps(
        directions,
        (program.linear - program.pull(duals * is_widened)) @ directions,
        narrow.T @ (narrow.T @ program.hessian.block(touched)).T,
        rows[np.flatnonzero(matter)].toarray(),
        np.minimum(least[matter], 0.0) - _TINY,
        np.maximum(most[matter], 0.0) + _TINY,
        low[chosen],
        high[chosen],
        to_zero[chosen],
        price[chosen],
        is_smooth
        and not (is_widened.any() or program.hessian.diagonal[free].any() or in_caps[free].any()),
    )


def _local_model(
    model: Model, terms: Terms, point: Point, relaxed: Solution, random: Random
) -> tuple[Program, Floats]:
    """The program in the step from the point, on all supports, and its rows' duals."""
    whole, duals = terms.program, terms.structure.duals(point.solution)
    if len(relaxed.row_duals) == len(point.solution.row_duals):
        # A whole point leaves a quadratic constraint slack, so only the relaxation prices it.
        duals = duals._replace(caps=terms.structure.duals(relaxed).caps)
    z = np.clip(point.solution.z[: whole.size], whole.lower, whole.upper)
    centre = Fit(Score(0.0, point.cost), point.support, z, None)
    local = expand(terms, centre, duals, cost_scale(model, centre), random)
    lower, upper = local.program.lower.copy(), local.program.upper.copy()
    opened = model.integer[: whole.size].copy()
    opened[model.rules.columns] = True
    lower[opened], upper[opened] = (whole.lower - z)[opened], (whole.upper - z)[opened]
    linear = local.program.linear + np.mean(local.kinks.slopes(z), axis=0)
    is_kept = ~terms.nonlinear
    is_kept[terms.soft_rows] = False
    return replace(local.program, linear=linear, lower=lower, upper=upper), duals.rows[is_kept]


def _directions(program: Program, integer: Bools) -> Any:
    """Columns x integer columns. Those tied by equalities, as weights are to lots, follow."""
    scaling = program.scaling
    whole = np.flatnonzero(integer & (program.lower < program.upper))
    own = sp.eye_array(program.size, format="csc")
    equal = np.flatnonzero(program.row_lower == program.row_upper)
    rows = sp.csc_array(sp.diags_array(scaling.rows[equal]) @ program.rows[equal])
    free = ~integer & (program.lower < program.upper)
    tied = np.flatnonzero(free & (np.diff(rows.indptr) > 0))
    if not 0 < (len(tied) + len(equal)) * len(whole) <= _MOST_TIES or not len(tied):
        return own[:, whole]
    # The shortest response that keeps the equalities. A long one, such as a budget, gives way.
    ties = rows[:, tied] @ sp.diags_array(scaling.columns[tied])
    give = np.where(np.diff(sp.csr_array(ties).indptr) > 1, 1e-2, 1e-14)
    system = sp.block_array([[sp.eye_array(len(tied)), ties.T], [ties, sp.diags_array(-give)]])
    factors, pull = splu(sp.csc_matrix(system)), rows[:, whole].toarray()
    response = np.zeros((len(tied), len(whole)))
    for _ in range(6):
        missing = np.vstack([np.zeros_like(response), -pull - ties @ response])
        response += factors.solve(missing)[: len(tied)]
    response[np.abs(response) < _TINY * np.abs(response).max(axis=0)] = 0.0
    return sp.csc_array(
        own[:, whole] + own[:, tied] @ sp.csc_array(scaling.columns[tied, None] * response)
    )


def _ranges(model: Model, directions: Any, z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """From the columns that follow one integer column alone: its range, its zero and its price."""
    program, rules = model.structure.program, model.rules
    by_row, count = sp.csr_array(directions), directions.shape[1]
    followers = np.flatnonzero(np.diff(by_row.indptr) == 1)
    leader, rate = by_row.indices[by_row.indptr[followers]], by_row.data[by_row.indptr[followers]]

    active = rules.present.copy()
    active[0] &= ~active[1:].any(axis=0) | (rules.low[0] < rules.high[0])
    lower, upper = rules.hull(active, program.lower, program.upper)
    ends = np.sort(np.array([lower - z, upper - z])[:, followers] / rate, axis=0)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(low, leader, np.ceil(ends[0] - 1e-6))
    np.minimum.at(high, leader, np.floor(ends[1] + 1e-6))

    rest, prices = np.full(program.size, np.nan), np.zeros(program.size)
    rest[rules.columns] = np.where(rules.low[0] == rules.high[0], rules.low[0], np.nan)
    prices[rules.columns] = rules.piece_prices.max(axis=0) - rules.piece_prices[0]
    distance = (rest - z)[followers] / rate
    reachable = np.abs(distance - np.rint(distance)) < 1e-6
    to_zero = np.full(count, np.nan)
    to_zero[leader[reachable]] = np.rint(distance[reachable])
    return low, high, to_zero, np.bincount(leader, prices[followers], count).astype(float)
