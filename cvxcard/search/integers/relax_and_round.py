"""Search with fractions allowed, round on the best supports, and improve on the lattice."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcard.exact.proving import is_tiny, prove
from cvxcard.model.binaries import binary_columns
from cvxcard.model.model import Model, Objective
from cvxcard.running.run import Run, Stop, Unsuited
from cvxcard.search.integers.fractions import with_fractions
from cvxcard.search.integers.lattice import improve_on_lattice
from cvxcard.search.linear.diving import round_in_turns
from cvxcard.search.linear.fix_and_solve import search_with_highs, suits_highs
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS
from cvxcard.utilities.arrays import Floats, Ints

_FRACTION = 1e-6  # what an interior solver may leave of a whole number
_TIME_FOR_FRACTIONS = 0.6  # of a time limit; the rounding needs the rest
_SUPPORTS = 2  # of the best are rounded, as the rounding may change their order
_FEW = 16  # integer or counted columns, on which a tree often ends within its work
_TREE_WORK = 1e6  # about a microsecond each


def search_integers(run: Run, search: Callable[[Run], None]) -> None:
    """`search` is the search for models without integer variables."""
    model, program, effort = run.model, run.model.program, run.options.effort
    if run.options.solver in MIP_SOLVERS:  # the user has named the solver for it
        prove(run, np.inf)
        return
    if is_tiny(model):
        prove(run, 0.0)
    if not run.finished and run.start is not None:
        run.offer(model.rules.support_of(run.start, model.negligible), whole=run.start)
    needs_highs = True
    if not run.finished and (program.cones or program.hessian.diagonal.any()):
        fractional = with_fractions(model)
        needs_highs = suits_highs(fractional)
        if not (needs_highs and _is_binary(model)):  # that search would be HiGHS's too
            _relax_and_round(run, fractional, search)
        if not run.finished and max(model.integer.sum(), model.rules.size) <= _FEW * effort:
            prove(run, _TREE_WORK * effort)
    if not run.finished and (needs_highs or not run.best) and suits_highs(model):
        with suppress(Unsuited):
            search_with_highs(run)
    if not run.finished and not run.best:
        prove(run, np.inf)


def _is_binary(model: Model) -> bool:
    """Whether the model with fractions is no relaxation, as its rules keep binaries whole."""
    fixed = model.program.lower == model.program.upper
    return bool(np.all(binary_columns(model) | fixed | ~model.integer))


def _relax_and_round(run: Run, fractional: Model, search: Callable[[Run], None]) -> None:
    side = run.aside(fractional, _TIME_FOR_FRACTIONS)
    side.start, side.neighbour = run.start, run.neighbour
    with suppress(Stop):
        search(side)
    run.raise_bound(side.bound, certified=True)
    if side.best is None or side.unbounded:
        return
    for point in side.points[:_SUPPORTS]:
        if point.cost < run.cost:
            _round_on_support(run, point.solution.z)
    if not run.best:
        _nearest_whole_point(run, side.best.solution.z)
    run.record_best()
    if run.best and not run.finished:
        improve_on_lattice(run, side.best.solution)


def _round_on_support(run: Run, z: Floats) -> None:
    model, program = run.model, run.model.program
    support = model.rules.support_of(z, model.negligible)
    lower, upper = model.rules.bounds(support, program.lower, program.upper)
    lower = np.where(model.integer, np.ceil(lower - _FRACTION), lower)
    upper = np.where(model.integer, np.floor(upper + _FRACTION), upper)

    def fractional(z: Floats) -> Ints:
        return np.flatnonzero(model.integer & (np.abs(z - np.rint(z)) > _FRACTION))

    held, upward = binary_columns(model), np.zeros(program.size, bool)
    lower[held] = upper[held] = np.rint(z[held])
    if (
        whole := round_in_turns(run, run.solver, z, (lower, upper), fractional, upward)
    ) is not None:
        run.offer(support, whole=whole)


def _nearest_whole_point(run: Run, z: Floats) -> None:
    """Where tight rows defeat the rounding, HiGHS seeks the feasible point nearest to z."""
    model, program = run.model, run.model.program
    whole = np.flatnonzero(model.integer)
    none = np.zeros(len(whole))
    flat = program.without_cost().without_cones()
    flat = flat.with_columns(none, none + np.inf, 1 / program.scaling.columns[whole])
    pick, own = sp.eye_array(program.size, format="csr")[whole], sp.eye_array(len(whole))
    distances = sp.block_array([[pick, own], [-pick, own]], format="csr")
    nearest = Model(
        flat.with_rows(distances, np.append(z[whole], -z[whole]), np.full(2 * len(whole), np.inf)),
        replace(model.rules, prices=np.zeros(len(model.rules.prices))),
        Objective(),
        np.append(model.integer, none > 0),
        model.lifted,
        model.names,
    )
    side = run.aside(nearest, until=lambda step: True)
    with suppress(Stop, Unsuited):
        search_with_highs(side)
    if side.best is not None:
        run.offer(side.best.support, whole=side.best.solution.z[: program.size])
    elif side.bound == np.inf:
        run.raise_bound(np.inf, certified=True)
