"""`auto` for a model with a set that is known only by its projection.

The splitting methods give the first points. Then a descent raises one entry of the best point,
perhaps in place of another, projects, and solves there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxcard.algorithms.endgame import finish, rounded_support
from cvxcard.algorithms.palm import PALM
from cvxcard.algorithms.pd import PD
from cvxcard.algorithms.scale import ruled_columns, typical_size
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats

_SOLVES = 60  # solves within the sets at effort 1, after the last improvement
_SCREENINGS = 20  # moves looked at for each of those


def search_with_sets(run: Run) -> None:
    model = run.model
    if relax(run).status == "infeasible":
        return
    convex = all(the_set.convex for _, the_set in model.sets)
    if convex and not model.rules.size:
        run.offer(model.rules.rest())
    elif run.start is not None:
        finish(run, run.start)
    if run.best is None or (run.start is not None and not run.history):
        _starts(run)
    if model.rules.size or not convex:
        _descend(run, convex)
    run.record_best()


def _starts(run: Run) -> None:
    """The methods' points join the run. Their iterates stay out of its history."""
    quiet = replace(run.options, callback=None, verbose=False)
    starts = max(1, round(3 * run.options.effort))
    for method in (PALM(starts=starts), PD(penalize_constraints=False)):
        if run.finished or method._obstacle(run.model):
            continue
        side = Run(run.model, quiet, run.started, run.start, run.choice)
        side.relaxation, side.bound = run.relaxation, run.bound
        try:
            method._run(side)
        finally:
            run.iterate, run.unbounded = side.iterate, run.unbounded or side.unbounded
            for point in side.points:
                run.keep(point)
        run.record_best()


def _descend(run: Run, convex: bool) -> None:
    model, rules = run.model, run.model.rules
    seen: set[bytes] = set()
    while (best := run.best) is not None and not run.finished:
        budget = _SOLVES * run.options.effort
        for z in _moves(run, best, convex):
            run.check_time()
            support = rounded_support(model, z) if rules.size else rules.rest()
            budget -= 1 / _SCREENINGS
            if budget <= 0:
                break
            if rules.size:
                if (key := support.tobytes()) in seen:
                    continue
                # The cost without the sets is a bound, and much cheaper to find.
                bounds = rules.bounds(support, model.program.lower, model.program.upper)
                hopeless = run.solver.solve(*bounds).bound + rules.price(support) >= run.cutoff
                if convex or hopeless:
                    seen.add(key)
                if hopeless:
                    continue
            budget -= 1
            cutoff = run.cutoff
            if finish(run, z, support).cost < cutoff and run.best is not best:
                run.record_best()
                break
        else:
            return
        if budget <= 0:
            return


def _moves(run: Run, best: Point, convex: bool) -> Iterator[Floats]:
    """The best point with one entry raised, one dropped, or both; the most promising first.

    Last come random pairs of exchanges.
    """
    model, z = run.model, best.solution.z
    program, rules, columns = model.program, model.rules, np.unique(ruled_columns(model))
    rest = np.zeros(len(z))
    rest[rules.columns] = np.clip(z[rules.columns], rules.low[0], rules.high[0])
    size = np.abs(z - rest)
    on = size[columns] > 1e-7 * program.scaling.columns[columns]
    held, idle = columns[on][np.argsort(size[columns[on]])], columns[~on]

    slope, reach = best.solution.reduced, size[columns].max() or typical_size(model)
    way = np.where(z <= program.lower, 1.0, np.where(z >= program.upper, -1.0, -np.sign(slope)))
    way[way == 0] = 1.0
    idle = idle[np.argsort((way * slope)[idle], kind="stable")]

    def moved(raised: int | None, dropped: int | None, by: float = 1.0) -> Floats:
        new = z.copy()
        if raised is not None:
            new[raised] += way[raised] * by * reach
        if dropped is not None:
            new[dropped] = rest[dropped]
        return new

    for rank in range(max(len(idle), len(held))):
        if rank < len(held):
            yield moved(None, held[rank])
        if rank < len(idle):
            yield moved(idle[rank], None)
            if not convex:
                yield moved(idle[rank], None, by=10.0)  # far enough to reach another piece
            if rules.size:
                yield from (moved(idle[rank], dropped) for dropped in held[1:10])
    for _ in range(200 if rules.size and len(idle) > 1 and len(held) > 1 else 0):
        raised, dropped = (run.rng.choice(part, 2, replace=False) for part in (idle, held))
        yield moved(raised[0], dropped[0]) + moved(raised[1], dropped[1]) - z
