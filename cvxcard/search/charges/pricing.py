"""A Lagrangian heuristic for many small fees in a constraint, and its bound.

The counts leave the constraint and pay its multiplier as a price. That is an ordinary model without
indicators, which any search can take. For a few large counts, bisection finds the room they need.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxcard.model.indicators import support_with_indicators
from cvxcard.model.model import Charges, Model
from cvxcard.model.program import Program
from cvxcard.model.solution import Solution
from cvxcard.running.relaxation import bound_by_rules, relax
from cvxcard.running.run import Run, Stop
from cvxcard.search.starts.vertex import offer_first_point
from cvxcard.utilities.arrays import Floats, padded

_ROUNDS = 3  # the multiplier has all but settled by then
_BISECTIONS = 6  # to tell apart the few numbers of large counts that fit in a constraint
_TIME = 0.5  # of the time that is left, for each solve: the search of the model itself follows
_NO_PRICE = 1e-6  # of the cost: smaller prices are the solver's noise


def price_charges(run: Run, search: Callable[[Run], None]) -> None:
    """`search` is the search for models without charges."""
    charges = run.model.charges
    assert charges is not None
    # A priced model's supports may all break the constraint, so one that counts nothing is first.
    z = np.zeros(charges.inner.program.size)
    z[charges.inner.rules.columns] = charges.inner.rules.rest_values()
    _offer(run, z)
    offer_first_point(run)
    relaxed = _solve(run, charges.inner, relax)
    run.raise_bound(relaxed.bound, certified=True)
    if relaxed.relaxation is not None and relaxed.relaxation.solved:
        _price(run, charges, _multipliers(charges, relaxed.relaxation), search)
        _bisect(run, charges, relaxed.relaxation.z)


def _price(run: Run, charges: Charges, multipliers: Floats, search: Callable[[Run], None]) -> None:
    reserved = charges.inner.program.lower[charges.columns]
    for _ in range(_ROUNDS):
        if run.finished or not multipliers.any():
            return
        before = run.cost
        _solve(run, _reserving(charges, reserved, multipliers), search)
        if run.best is None or run.cost >= before:
            break
        reserved = run.best.solution.z[charges.columns]
        multipliers = _multipliers(charges, run.best.solution)
    if not run.finished:
        run.raise_bound(_solve(run, _lagrangian(charges, multipliers), search).bound)


def _bisect(run: Run, charges: Charges, z: Floats) -> None:
    """Seek the room at which the relaxation's own counts just fit. z is its point with none."""
    inner = charges.inner

    def counted(z: Floats) -> Floats:
        units = inner.rules.units_on(inner.rules.support_of(z, inner.negligible))
        return np.asarray(charges.weights @ units.astype(float))

    low, high = inner.program.lower[charges.columns], counted(z)
    for _ in range(_BISECTIONS):
        if run.finished:
            return
        room = (low + high) / 2
        found = _solve(run, _reserving(charges, room, np.zeros(len(room))), relax).relaxation
        if found is None or not found.solved:
            high = room
            continue
        _offer(run, found.z)
        fits = counted(found.z) <= room
        low, high = np.where(fits, low, room), np.where(fits, room, high)
    run.record_best()


def _offer(run: Run, z: Floats) -> None:
    """The support of a point without indicators."""
    run.offer(support_with_indicators(run.model, z), whole=padded(z, run.model.program.size))


def _solve(run: Run, model: Model, method: Callable[[Run], object]) -> Run:
    """Apply the method to a model without indicators, and offer its best support to the run."""
    side = run.aside(model, _TIME)
    start = run.best.solution.z if run.best else run.neighbour.z if run.neighbour else run.start
    side.start = None if start is None else start[: model.program.size]
    bound_by_rules(side)
    try:
        with suppress(Stop):
            method(side)
    finally:  # also after Ctrl-C
        run.work += side.work
        if side.best is not None:
            if run.best is None:
                run.grant_last_solve()
            _offer(run, side.best.solution.z)
    run.record_best()
    run.check_time(grace=True)
    return side


def _multipliers(charges: Charges, solution: Solution) -> Floats:
    """What one more unit of each charge adds to the cost."""
    program = charges.inner.without_smooth_terms
    slopes = -program.pull(solution.row_duals[: len(program.row_lower)])
    if program.cones:
        slopes -= solution.cone_duals[: len(program.cone_offset)] @ program.cone_rows
    slopes = slopes[charges.columns]
    slopes = np.where(charges.equal, slopes, np.maximum(slopes, 0.0))
    prices = np.abs(slopes) * abs(charges.weights).max(axis=1).toarray().ravel()
    noise = _NO_PRICE * abs(solution.value) + charges.inner.cost_tolerance
    return np.where(prices > noise, slopes, 0.0)


def _reserving(charges: Charges, reserved: Floats, multipliers: Floats) -> Model:
    """The convex terms leave this much room for the counts, whatever those come to."""

    def held(program: Program) -> Program:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[charges.columns] = upper[charges.columns] = reserved
        return replace(program, lower=lower, upper=upper)

    return _priced(charges, multipliers).with_programs(held)


def _lagrangian(charges: Charges, multipliers: Floats) -> Model:
    """The relaxation in which the counts buy their room, and the convex terms sell it."""

    def selling(program: Program) -> Program:
        linear = program.linear.copy()
        linear[charges.columns] -= multipliers
        return replace(program, linear=linear)

    return replace(_priced(charges, multipliers).with_programs(selling), floor=-np.inf)


def _priced(charges: Charges, multipliers: Floats) -> Model:
    rules = charges.inner.rules
    prices = rules.prices + multipliers @ charges.weights
    return replace(charges.inner, rules=replace(rules, prices=prices))
