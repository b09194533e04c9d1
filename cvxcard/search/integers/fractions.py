"""The model with fractions allowed, in the form that the other searches search best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxcard.model.binaries import with_counted_binaries
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules, Sizes

_ROUNDING = 1e-9  # of a step: how far from a whole number of steps an anchor may seem


def with_fractions(model: Model) -> Model:
    """A relaxation in which a counted entry is still zero or at least one step away.

    Where a weight is tied to its lots by an equality, it takes their step and their bounds. The
    lots are then free columns, which the searches eliminate.
    """
    program, rules = model.program, model.rules
    step, origin = model.integer.astype(float), np.zeros(program.size)
    lower, upper = program.lower.copy(), program.upper.copy()

    rows = program.rows
    pairs = np.flatnonzero((np.diff(rows.indptr) == 2) & (program.row_lower == program.row_upper))
    at = rows.indptr[pairs] + np.array([[0], [1]])
    at = np.where(model.integer[rows.indices[at[0]]], at, at[::-1])
    (lots, tied), (per_lot, per_tied) = rows.indices[at], rows.data[at]
    usable = model.integer[lots] & ~model.integer[tied] & (per_lot * per_tied != 0)
    lots, tied, per_lot, per_tied = (part[usable] for part in (lots, tied, per_lot, per_tied))
    rate, base = -per_lot / per_tied, program.row_upper[pairs[usable]] / per_tied
    step[tied], origin[tied] = np.abs(rate), base
    ends = np.sort(base + rate * np.array([lower[lots], upper[lots]]), axis=0)
    np.maximum.at(lower, tied, ends[0])
    np.minimum.at(upper, tied, ends[1])
    uncounted = np.setdiff1d(lots, rules.columns)
    lower[uncounted], upper[uncounted] = -np.inf, np.inf

    def with_bounds(part: Program) -> Program:
        return replace(part, lower=lower[: part.size], upper=upper[: part.size])

    column, anchor = rules.entries.column, rules.entries.anchor
    steps = (anchor - origin[column]) / np.where(step > 0, step, np.nan)[column]
    on_lattice = np.abs(steps - np.rint(steps)) <= _ROUNDING
    column, anchor = column[on_lattice], anchor[on_lattice]
    added = Sizes(column, anchor, step[column], np.zeros_like(column))
    sizes = Sizes._make(map(np.append, rules.sizes, added))
    limits = (rules.weights, rules.least, rules.most)
    stepped = Rules.build(rules.entries, sizes, limits, rules.prices, lower, upper)
    relaxed = with_counted_binaries(replace(model.with_programs(with_bounds), rules=stepped))
    return replace(relaxed, integer=np.zeros_like(model.integer), charges=None)
