"""The search for a cost with a log-determinant: a first support, the bound, then walks."""

from __future__ import annotations

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.running.run import GRACE, Run, Unsuited
from cvxcard.search.determinants.descent import Descent, Spot
from cvxcard.search.determinants.designs import candidates_at, has_too_few, is_design
from cvxcard.search.determinants.fedorov import Choice, Exchanger
from cvxcard.search.determinants.floors import closed_form_floor, relaxed_fit
from cvxcard.search.determinants.merging import Merged
from cvxcard.search.determinants.refitting import Refit
from cvxcard.search.walks.budget import budget_for
from cvxcard.search.walks.kicks import kick
from cvxcard.search.walks.restarts import Restarts, Score
from cvxcard.search.walks.walk import TIE

# Units of work beyond the usual budget, and the walks that must come back to the best support.
# Exchanges are cheap and have many local optima. Descents are dear, and the first is seldom beaten.
_FOR_EXCHANGES, _EXCHANGE_HITS = 2e5, 4
_FOR_DESCENTS, _DESCENT_HITS = 2e4, 2
_SCALES = (1.0, 1e3, 1e6, 1e-3, 0.0)  # of the first point, until one outweighs or spares the offset
_NONE = np.zeros(0, np.int64)


def has_determinant(model: Model) -> bool:
    return (
        model.smooth is not None and model.smooth.determinant is not None and model.rules.size > 0
    )


def search_determinant(run: Run) -> None:
    assert run.model.smooth is not None and run.model.smooth.determinant is not None
    descent = Descent(run, Merged(run.model, run.model.smooth.determinant))
    if is_design(descent.merged) and has_too_few(descent.merged):
        run.raise_bound(np.inf, certified=True)
        return
    try:
        _search(run, descent)
    finally:
        descent.offer()


def _search(run: Run, descent: Descent) -> None:
    merged, rules, start = descent.merged, descent.merged.rules, _inside(descent.merged)
    for z in (run.start, run.neighbour.z if run.neighbour else None):
        if z is not None:
            u = np.zeros(len(start.u))
            u[merged.label] = z[: len(merged.label)]
            descent.visit(nearest_support(rules, u), start)
    if is_design(merged):
        _exchange(run, descent, start, kicks=False)
    else:
        descent.visit(nearest_support(rules, start.u), start)
    _report(run, descent)

    near = descent.best.fit if descent.best else start
    floor = closed_form_floor(merged, near)
    if floor is None or descent.best is None:
        relaxed, floor = relaxed_fit(merged, start, run.check_time)
        if relaxed is not None:
            weights = merged.weight * merged.pencil.sizes(relaxed.whitening)[rules.columns] ** 2
            inside = relaxed._replace(row_duals=start.row_duals)
            descent.visit(nearest_support(rules, relaxed.u, weights + TIE), inside)
    run.raise_bound(floor + rules.lowest_price)
    _report(run, descent)
    if descent.best is None:
        raise Unsuited("no first support has a finite cost")
    if not run.finished and not (
        is_design(merged) and _exchange(run, descent, descent.best.fit, kicks=True)
    ):
        _restart(run, descent)


def _report(run: Run, descent: Descent) -> None:
    descent.offer()
    run.record_best()


def _inside(merged: Merged) -> Refit:
    """A u at which M is positive definite: each column that only adds to M takes part."""
    pencil, size = merged.pencil, len(merged.lower)
    balance = np.bincount(pencil.owners, pencil.signs, size)
    direction = np.sign(balance) * (np.abs(balance) == pencil.ranks)
    # Where a cost holds such a column back, start at about its best value.
    slopes = merged.own_slopes(np.zeros(size)) * direction
    sizes = np.where(slopes > 0, merged.weight / np.where(slopes > 0, slopes, 1.0), 1.0)
    room = np.where(direction > 0, merged.upper, -merged.lower)
    sizes = np.where(room > 0, np.minimum(sizes, room), sizes)
    for scale in _SCALES:
        u = scale * sizes * direction + 0.0
        if (whitening := pencil.whitening(u)) is not None:
            return Refit(u, whitening, merged.cost(u, whitening), np.zeros(len(merged.row_lower)))
    raise Unsuited("no point inside the determinant's domain is at hand")


def _exchange(run: Run, descent: Descent, near: Refit, kicks: bool) -> bool:
    """Exchange candidates at about the weights of `near`. Returns whether that was all to gain."""
    merged, rules = descent.merged, descent.merged.rules
    level, caps = near.u[rules.columns], rules.high[1]
    at_caps = np.all((level == 0) | (level == caps)) and np.isfinite(caps).all()
    typical = level[level > 0].mean() if np.any(level > 0) else 1.0
    weights = caps if at_caps else np.clip(typical, rules.low[1], caps)
    exchanger = Exchanger(candidates_at(merged, near.u, weights), run.rng)
    exchanger.walk(kicks & (level > 0), 0, lambda: run.seconds_left() + GRACE / 2 <= 0)
    if kicks:
        restarts, budget = Restarts[Choice](run, 0.0), budget_for(run, _FOR_EXCHANGES)
        restarts.add(Choice(Score(0.0, exchanger.cost)))
        restarts.repeat(
            lambda *_: exchanger.perturbed(lambda: run.seconds_left() <= 0),
            _EXCHANGE_HITS,
            lambda: exchanger.work > budget or run.seconds_left() <= 0,
        )
    support, u = exchanger.best.astype(np.int64), near.u.copy()
    u[rules.columns] = weights * support
    if (whitening := merged.pencil.whitening(u)) is not None:
        near = Refit(u, whitening, merged.cost(u, whitening), near.row_duals)
    spot = descent.visit(support, near)
    is_alone = len(u) == rules.size and not len(merged.row_lower)
    return bool(spot is not None and is_alone and at_caps and np.array_equal(spot.fit.u, u))


def _restart(run: Run, descent: Descent) -> None:
    """Descend from the best support, and then from kicks, until enough have come back to it."""
    assert descent.best is not None
    restarts = Restarts[Spot](run, 0.0)

    def perturbed(current: Spot, turn: int) -> Spot | None:
        _report(run, descent)
        start = kick(descent.merged.rules, current.support, restarts.random, turn)
        spot = descent.visit(start.support, current.fit)
        return spot and descent.descend(descent.descend(spot, start.barred), _NONE)

    restarts.add(descent.descend(descent.best, _NONE))
    budget = descent.work + budget_for(run, _FOR_DESCENTS)
    restarts.repeat(perturbed, _DESCENT_HITS, lambda: descent.work > budget)
