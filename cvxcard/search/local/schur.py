"""The quadratic model on a working set: the other free columns go by a Schur complement."""

from __future__ import annotations

import math
from random import Random

import numpy as np

from cvxcard.model.structure import Duals
from cvxcard.running.run import Run, Unsuited
from cvxcard.search import settings
from cvxcard.search.local.fitter import Fit
from cvxcard.search.local.quadratic import expand
from cvxcard.search.local.screening import following, free_columns, screen
from cvxcard.search.local.terms import Terms
from cvxcard.search.local.working_set import Expansion, Rows, WorkingSet
from cvxcard.subproblems.kkt import KKT, LARGEST_DENSE
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY


def working_set_around(
    run: Run,
    terms: Terms,
    centre: Fit,
    duals: Duals,
    scale: float,
    random: Random,
    slots: Ints | None = None,
) -> tuple[WorkingSet, float]:
    """The working set, and the work that it took. `scale` is the size of the cost."""
    rules, model = terms.rules, expand(terms, centre, duals, scale, random)
    slots = screen(terms, model, centre.support, random) if slots is None else slots
    slots = terms.with_partners(slots)
    program = model.program
    carried = terms.uncounted if terms.carries_uncounted else terms.uncounted[:0]
    carried = carried[program.lower[carried] < program.upper[carried]]
    columns = np.append(rules.columns[slots], carried)
    if len(columns) > LARGEST_DENSE:
        raise Unsuited("too many entries must move together")
    outside = np.setdiff1d(np.flatnonzero(free_columns(terms, model)), columns)
    system = following(model, outside, np.setdiff1d(outside, terms.ties[1]))
    coupling = system.coupling(columns)
    response = -system.solve(coupling)
    hessian = program.hessian.block(columns) + coupling.T @ response
    moves = response[: len(outside)]
    if not np.isfinite(hessian).all():
        raise Unsuited("the cost has no quadratic model there")
    slopes = program.linear + np.mean(model.breakpoints.slopes(model.z), axis=0)
    expansion = Expansion(
        z=model.z[columns],
        gradient=program.linear[columns] + slopes[outside] @ moves,
        hessian=(hessian + hessian.T) / 2,
        breakpoints=model.breakpoints.on(columns),
        lower=(model.z + program.lower)[carried],
        upper=(model.z + program.upper)[carried],
        rows=_rows(system, terms.ties[1], columns, moves),
        scale=scale,
        corrections=model.corrections[:, slots],
    )
    found = WorkingSet(rules, centre.support, slots, expansion, run.check_time)
    active = int(np.count_nonzero(centre.support))
    found.limit_growth(max(settings.LEAST_GROWTH, math.ceil(settings.GROWTH * active)))
    products = program.entries * (1 + min(active, len(slots)) / 15) / 1000
    blocks = len(columns) ** 2 * (terms.residuals + system.order) / 3e4
    return found, 5000 + products + blocks + system.order * (len(columns) + active) / 10


def _rows(system: KKT, tied: Ints, columns: Ints, moves: Floats) -> Rows:
    """The rows that the system does not hold, and the tied columns' bounds, on `columns`."""
    program, scaling = system.program, system.program.scaling
    others = np.setdiff1d(np.arange(len(program.row_lower)), system.held)
    tied = tied[np.isfinite(program.lower[tied]) | np.isfinite(program.upper[tied])]
    matrix = program.row_block(others, columns)
    if len(system.free):
        matrix = matrix + program.rows[others][:, system.free] @ moves
    matrix = np.vstack([matrix, moves[np.searchsorted(system.free, tied)]])
    least = np.append(program.row_lower[others], program.lower[tied])
    most = np.append(program.row_upper[others], program.upper[tied])
    reach = np.abs(matrix * scaling.columns[columns]).max(axis=1, initial=0.0)
    kept = np.flatnonzero(
        reach * np.append(scaling.rows[others], 1 / scaling.columns[tied]) > LOW_ACCURACY
    )
    nearness = np.minimum(-least, most)[kept] / reach[kept]
    kept = np.sort(kept[np.argsort(nearness, kind="stable")[: settings.MOST_ROWS]])
    return Rows(matrix[kept], least[kept], most[kept])
