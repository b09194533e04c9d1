"""Relax and round, where each rounding is a search among a few whole values for each column.

The first takes the two values around the relaxation's, as in RENS (Berthold, "RENS: The Optimal
Rounding"). Later ones take more, around the best point. Rules state those values, so
the local search of any model serves.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cvxcard.exact.proving import is_tiny, prove
from cvxcard.model.binaries import binary_columns
from cvxcard.model.model import Model
from cvxcard.running.relaxation import bound_by_rules
from cvxcard.running.run import Run, Stop, Unsuited
from cvxcard.search import settings
from cvxcard.search.integers.lattice import Lattice
from cvxcard.search.linear.highs_search import search_with_highs, suits_highs
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats

Search = Callable[[Run], None]


def search_integers(run: Run, search: Search) -> None:
    """`search` is the search for models without integer variables."""
    model = run.model
    if run.options.solver in MIP_SOLVERS:  # the user has named the solver for it
        prove(run, np.inf)
        return
    if is_tiny(model):
        prove(run, 0.0)
    if not run.finished and run.start is not None:
        _offer(run, run.start)
    needs_highs = True
    if not run.finished and not model.program.is_linear:
        relaxation = (lattice := Lattice(model)).relaxation()
        needs_highs = suits_highs(relaxation)
        if not (needs_highs and _is_binary(model)):  # that search would be HiGHS's too
            _relax_and_round(run, lattice, relaxation, search)
    needs_highs = needs_highs or not run.best
    if needs_highs and not run.finished and suits_highs(model):
        with suppress(Unsuited):
            search_with_highs(run)
    if not run.best:
        prove(run, np.inf)


def _is_binary(model: Model) -> bool:
    """Whether the model with fractions is no relaxation, as its rules keep binaries whole."""
    fixed = model.program.lower == model.program.upper
    return bool(np.all(binary_columns(model) | fixed | ~model.integer))


def _relax_and_round(run: Run, lattice: Lattice, relaxation: Model, search: Search) -> None:
    side = _search_aside(run, relaxation, run.start, search)
    run.raise_bound(side.bound, certified=True)
    if side.best is None or side.unbounded:
        return

    def search_near(point: Point, values: int) -> None:
        z = point.solution.z
        found = _search_aside(run, lattice.restriction(z, values), z, search, settings.BRIEF).best
        if found is not None:
            _offer(run, found.solution.z)

    for point in side.points:  # the rounding may change their order
        if np.all(lattice.coordinates(point.solution.z) % 1 == 0):
            _offer(run, point.solution.z)
        elif point.cost < run.cost and not run.finished:
            search_near(point, 2)
    if run.best is None:  # tight rows have defeated the rounding
        search_near(side.best, settings.LATTICE_VALUES[-1])
    if run.best is None:
        prove(run, 0.0)
    for values in () if _is_binary(run.model) else settings.LATTICE_VALUES:
        cutoff = np.inf
        while run.best and not run.finished and run.cost < cutoff:
            cutoff = run.cutoff
            search_near(run.best, values)


def _search_aside(
    run: Run, model: Model, start: Floats | None, search: Search, effort: float = 1.0
) -> Run:
    run.check_time(grace=True)
    side = run.aside(model, settings.TIME_ASIDE, effort)
    side.start, side.neighbour = start, run.neighbour if effort == 1 else None
    bound_by_rules(side)
    with suppress(Stop):
        search(side)
    run.work += side.work
    return side


def _offer(run: Run, z: Floats) -> None:
    run.offer(run.model.rules.support_of(z, run.model.negligible), whole=z)
    run.record_best()
