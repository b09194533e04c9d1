"""Bounds every support of a tiny quadratic model at once, with stacked arrays and no compiler."""

from __future__ import annotations

import itertools
import math

import numpy as np

from cvxcard.exact.nodes.leaf import bound_on_support
from cvxcard.exact.nodes.progress import Progress
from cvxcard.model.model import Model
from cvxcard.model.rules import LIMIT_TOLERANCE
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Bools, Floats, Ints

_MOST_SUPPORTS = 3000  # their stacked bounds take about as long as a search
_WIDEST = 24  # free columns and rows of one support
_ROUNDS = 6  # of the active-set method; a small support has settled by then
_LEAST_PIVOT = 1e-6  # below it a block is too near singular for its inverse to give a bound
_ROUNDING = 1e-9  # relative; taken off each bound for the errors of that inverse


def enumerate_supports(run: Run, work: float) -> bool:
    """Solve the supports that their bounds leave in question. False if the model does not suit."""
    rules = run.model.rules
    sizes = _sizes_to_try(run.model, _MOST_SUPPORTS * run.options.effort)
    if sizes is None:
        return False
    choices: list[tuple[Ints, Ints]] = []
    bounds = []
    for size in sizes:
        sets = np.array(list(itertools.combinations(range(rules.size), size)), np.int64)
        picks = np.array(list(itertools.product(range(1, len(rules.low)), repeat=size)), np.int64)
        slots, layers = np.repeat(sets, len(picks), axis=0), np.tile(picks, (len(sets), 1))
        present = rules.present[layers, slots].all(axis=1)
        choices += zip(slots[present], layers[present], strict=True)
        bounds.append(_bounds(run.model, slots[present], layers[present], run.cutoff))

    bound, lowest, allowance = np.concatenate([[], *bounds]), math.inf, run.solver.work + work
    for number in np.argsort(bound):
        if bound[number] >= run.cutoff or run.unbounded or run.solver.work > allowance:
            lowest = min(lowest, bound[number])
            break
        run.check_time(grace=True)
        support = rules.rest()
        support[choices[number][0]] = choices[number][1]
        lowest = min(lowest, max(bound[number], bound_on_support(run, support)))
    Progress(run).report(lowest)
    return True


def _sizes_to_try(model: Model, most: float) -> range | None:
    """How many columns leave their rest points, if one plain count is all that limits them."""
    program, rules = model.program, model.rules
    count = rules.size
    if count > most or len(rules.most) != 1 or not rules.weights.nnz == len(rules.slot) == count:
        return None
    weight = rules.weights.data[0]
    largest = int(min(rules.most[0] / weight + LIMIT_TOLERANCE, count)) if weight > 0 else -1
    if largest < 0 or largest + program.size - count + len(program.row_lower) > _WIDEST:
        return None
    if math.comb(count, largest) > most or program.cones or model.integer.any():
        return None
    plain = (
        np.all(rules.weights.data == weight)
        and program.hessian.diagonal.all()
        and not program.hessian.deficit.any()
        and len(np.unique(rules.slot)) == count
        and np.array_equal(rules.low[0], rules.high[0])
        and np.array_equal(rules.on[1:], rules.present[1:, rules.slot] | rules.on[1:])
        and not rules.on[0].any()
    )
    holds_rest = (rules.low[1:] <= rules.low[0]) & (rules.low[0] <= rules.high[1:])
    nested = holds_rest.any(axis=0).all() and not rules.prices.any()
    sizes = range(largest if nested else 0, largest + 1)
    total = sum(math.comb(count, size) * (len(rules.low) - 1) ** size for size in sizes)
    return sizes if plain and total <= most else None


def _bounds(model: Model, slots: Ints, layers: Ints, cutoff: float) -> Floats:
    """A bound for each support. Columns are measured from rest, in units that give Q ones."""
    program, rules, count = model.program, model.rules, len(slots)
    others = np.setdiff1d(np.arange(program.size), rules.columns)
    columns = np.hstack([rules.columns[slots], np.tile(others, (count, 1))])
    width, rows = columns.shape[1], np.arange(len(program.row_lower))
    if not width or not count:
        return np.full(count, -np.inf)
    rest = np.zeros(program.size)
    rest[rules.columns] = rules.low[0]
    units = (program.hessian.diagonal * program.scaling.cost) ** -0.5
    curvature = np.ones((count, 1, 1))
    if width > 1:
        whole = program.hessian.block(np.arange(program.size)) * program.scaling.cost
        curvature = (whole * units * units[:, None])[columns[:, :, None], columns[:, None, :]]
    slope = (program.gradient(rest) * units * program.scaling.cost)[columns]

    # The bounds on the columns and the rows, as least <= normals @ x <= most.
    table = program.row_block(rows, np.arange(program.size)) * units * program.scaling.rows[:, None]
    normals = np.hstack([np.tile(np.eye(width), (count, 1, 1)), table.T[columns].swapaxes(1, 2)])
    least, most = (
        np.hstack(
            [
                (np.hstack([ends[layers, slots], np.tile(own[others], (count, 1))]) - rest[columns])
                / units[columns],
                np.tile((sides - program.rows @ rest) * program.scaling.rows, (count, 1)),
            ]
        )
        for ends, own, sides in (
            (rules.low, program.lower, program.row_lower),
            (rules.high, program.upper, program.row_upper),
        )
    )
    base = program.cost(rest) + rules.piece_prices[layers, slots].sum(axis=1)
    goal = (cutoff - base) * program.scaling.cost
    return base + _dual_bounds(curvature, slope, normals, least, most, goal) / program.scaling.cost


def _dual_bounds(
    curvature: Floats, slope: Floats, normals: Floats, least: Floats, most: Floats, goal: Floats
) -> Floats:
    """Dual values of stacked QPs, after a few active-set rounds on those still short of `goal`."""
    inverse = np.linalg.inv(curvature - 1e-12 * np.eye(slope.shape[1]))
    pivots = 1 / np.einsum("sii->si", inverse)
    x = -np.einsum("sij,sj->si", inverse, slope)
    activity = np.einsum("sri,si->sr", normals, x)
    give = normals @ inverse @ normals.swapaxes(1, 2)
    unconstrained = np.einsum("si,si->s", slope, x) / 2 * (1 + _ROUNDING)
    trusted: Bools = pivots.min(axis=1) > _LEAST_PIVOT
    bounds = np.where(trusted, unconstrained, -np.inf)

    side = np.where(least == most, 1.0, 0.0)  # 1 where held at `least`, -1 at `most`
    at, identity = np.flatnonzero(trusted), np.eye(least.shape[1])
    for _ in range(_ROUNDS):
        at = at[bounds[at] < goal[at]]
        held, equal = side[at] != 0, least[at] == most[at]
        miss = np.where(held, np.where(side[at] > 0, least[at], most[at]) - activity[at], 0.0)
        system = give[at] * held[:, None] * held[:, :, None] + 1e-7 * identity
        duals = np.linalg.solve(system, miss[:, :, None])[:, :, 0]
        reached = activity[at] + np.einsum("srt,st->sr", give[at], duals)
        wrong = (duals * side[at] < 0) & ~equal
        duals[wrong] = 0.0
        rise = np.einsum("sr,sr->s", duals, miss - np.einsum("srt,st->sr", give[at], duals) / 2)
        rounding = _ROUNDING * np.abs(duals * miss).sum(axis=1)
        rounding += 1e-14 * np.einsum("sr,srr->s", duals**2, give[at]) / pivots[at].min(axis=1)
        bounds[at] = np.maximum(bounds[at], unconstrained[at] + rise - rounding)
        broken = np.where(reached < least[at], 1.0, np.where(reached > most[at], -1.0, 0.0))
        side[at] = np.where(held, side[at] * ~wrong, broken)
    return bounds
