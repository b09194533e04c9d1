"""Ordinary models in which the counts' share of a constraint is settled beforehand."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_of_entry
from cvxcard.model.model import Charges, Model
from cvxcard.model.program import Program
from cvxcard.model.rules import LIMIT_TOLERANCE, Rules
from cvxcard.model.solution import Solution
from cvxcard.utilities.arrays import Bools, Floats, Ints

_SPARE = 25  # idle columns that stay free, as a rule may push weight onto them
_AT_BOUND = 100  # times what is negligible: a relaxation's point is not polished


class Share(NamedTuple):
    """A range for each charge."""

    least: Floats
    most: Floats


def whole_share(charges: Charges) -> Share:
    program = charges.inner.program
    return Share(program.lower[charges.columns], program.upper[charges.columns])


def amounts(charges: Charges, support: Ints) -> Floats:
    """What a support of the inner model is charged."""
    rules = charges.inner.rules
    return charges.weights @ rules.units_on(support).astype(float)


def lightest(charges: Charges) -> tuple[Floats, Bools]:
    """Each charge's smallest weight, and whether all its weights are multiples of that."""
    row, size = row_of_entry(charges.weights), np.abs(charges.weights.data)
    step = np.full(len(charges.columns), np.inf)
    np.minimum.at(step, row, size)
    odd = np.abs(size / step[row] - np.rint(size / step[row])) > LIMIT_TOLERANCE / len(row)
    return np.where(step < np.inf, step, 1.0), np.bincount(row, odd, len(step)) == 0


def within_share(charges: Charges, share: Share) -> Model:
    """The counts take at most `share.most`, and the convex terms leave at least `share.least`.

    That relaxes the model for all supports whose charges lie in the range, and is exact where the
    range is a point.
    """
    model, whole = _with_range(charges, share), whole_share(charges)
    rules, (step, even) = model.rules, lightest(charges)
    least = np.where(charges.equal & (share.least > whole.least), share.least / step, -np.inf)
    most = np.where(share.most < whole.most, share.most / step, np.inf)
    least = np.where(even, np.ceil(least - LIMIT_TOLERANCE), least)
    most = np.where(even, np.floor(most + LIMIT_TOLERANCE), most)
    weights = charges.weights.copy()
    weights.data /= step[row_of_entry(weights)]
    weights.data = np.where(even[row_of_entry(weights)], np.rint(weights.data), weights.data)
    binding = np.flatnonzero((least > -np.inf) | (most < np.inf))
    rules = replace(
        rules,
        weights=sp.csr_array(sp.vstack([rules.weights, weights[binding]])),
        least=np.append(rules.least, least[binding]),
        most=np.append(rules.most, most[binding]),
    )
    return replace(model, rules=rules)


def at_prices(charges: Charges, taken: Floats, worth: Floats) -> Model:
    """The convex terms leave `taken`, and the counts pay in the cost what that room is `worth`."""
    model = _with_range(charges, Share(taken, taken))
    prices = model.rules.prices + worth @ charges.weights
    return replace(model, rules=replace(model.rules, prices=prices))


def by_multipliers(charges: Charges, worth: Floats) -> Model:
    """The Lagrangian relaxation: the counts buy their room, and the convex terms sell it."""

    def selling(program: Program) -> Program:
        linear = program.linear.copy()
        linear[charges.columns] -= worth
        return replace(program, linear=linear)

    model = charges.inner.with_programs(selling)
    rules = replace(model.rules, prices=model.rules.prices + worth @ charges.weights)
    return replace(model, rules=rules, floor=-np.inf)


def on_working_set(charges: Charges, relaxation: Solution) -> Charges:
    """Hold at their bounds the columns that no rule would hold, but that the relaxation does.

    Under the UCITS rule, every small position is free on every support, and nearly all are zero.
    """
    model, rules, z = charges.inner, charges.inner.rules, relaxation.z
    program, columns = model.program, rules.columns
    piece = rules.support_of(z, model.negligible), np.arange(rules.size)
    pressure = relaxation.reduced[columns] * program.scaling.columns[columns]
    bound = np.where(pressure > 0, program.lower[columns], program.upper[columns])
    idle = np.flatnonzero(
        (np.abs(z[columns] - bound) <= _AT_BOUND * model.negligible)
        & (rules.low[piece] < rules.high[piece])
    )
    counted = np.bincount(rules.slot, rules.entries_on(piece[0]), rules.size) > 0
    idle = idle[~counted[idle]]
    held = idle[np.argsort(np.abs(pressure[idle]))][max(_SPARE, rules.size - len(idle)) :]
    if 2 * len(held) < rules.size:
        return charges

    def holding(program: Program) -> Program:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns[held]] = upper[columns[held]] = bound[held]
        return replace(program, lower=lower, upper=upper)

    model = model.with_programs(holding)
    charged = np.bincount(charges.weights.indices, minlength=len(rules.prices)) > 0
    limits, ends = (
        (rules.weights, rules.least, rules.most),
        (model.program.lower, model.program.upper),
    )
    rules = Rules.build(rules.entries, rules.sizes, limits, rules.prices, *ends, charged)
    return charges._replace(inner=replace(model, rules=rules))


def _with_range(charges: Charges, share: Share) -> Model:
    def narrowed(program: Program) -> Program:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[charges.columns], upper[charges.columns] = share
        return replace(program, lower=lower, upper=upper)

    return charges.inner.with_programs(narrowed)
