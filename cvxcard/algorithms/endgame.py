"""How the methods end: an iterate is rounded, and its support solved or repaired."""

from __future__ import annotations

import numpy as np

from cvxcard.algorithms.distance import DistancePenalty
from cvxcard.algorithms.scale import typical_size
from cvxcard.model.model import Model
from cvxcard.model.rounding import cheapest_support, nearest_support
from cvxcard.running.algorithm import Repaired
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import Floats, Ints

_CANDIDATES = 5  # entries of the relaxation to try: each costs a solve, and the first few do best
_REPAIRS = 30  # rounds of two solves each, which is about what a method itself takes
_INSISTENCE = 1e12  # a weight that no other entry can outbid


def rounded_support(model: Model, z: Floats) -> Ints:
    """The nearest support. An entry that a solver left a hair from zero counts as zero."""
    rules, z = model.rules, z.copy()
    resting = (rules.distances(z)[0] <= model.negligible) & (rules.low[0] == rules.high[0])
    z[rules.columns[resting]] = rules.low[0, resting]
    return nearest_support(rules, z)


def full_cost(model: Model, z: Floats) -> float:
    """The cost at z with the prices of its nonzeros."""
    rules = model.rules
    return model.program.cost(z) + rules.price(rules.support_of(z, model.negligible))


def distance_from(model: Model, z: Floats, support: Ints) -> Floats:
    return model.rules.distances(z)[support, np.arange(model.rules.size)]


def record_unrounded(run: Run, z: Floats, penalty: float = np.nan) -> None:
    """Record an iterate whose infeasibility is its l1 distance from the nearest support."""
    model = run.model
    run.record(
        z, full_cost(model, z), distance_from(model, z, rounded_support(model, z)).sum(), penalty
    )


def finish(run: Run, z: Floats, support: Ints | None = None) -> Point:
    """The end game: solve on the support of z, in the pieces of the sets that are nearest to z."""
    return run.offer(rounded_support(run.model, z) if support is None else support, whole=z)


def repair(run: Run, z: Floats) -> None:
    """If no support so far had a feasible point, exchange entries of z's support until one does.

    None of the papers covers this case. The relaxation's largest entries are tried first. Then each
    round finds the feasible point nearest to the support, and takes in the entry it needs most.
    """
    if run.best is not None or run.finished or not run.model.rules.size or not np.isfinite(z).all():
        return
    run.log.line("The rounded support has no feasible point: exchanging entries.")
    try:
        _exchange(run, z)
    finally:
        run.points = [Repaired(**vars(point)) for point in run.points]


def _exchange(run: Run, z: Floats) -> None:
    model, rules = run.model, run.model.rules
    support = rounded_support(model, z)
    if (relaxation := relax(run)).solved:
        missed = distance_from(model, relaxation.z, support) - model.negligible
        for slot in np.argsort(-missed)[: min(_CANDIDATES, np.count_nonzero(missed > 0))]:
            run.check_time(grace=True)
            exchanged = z.copy()
            exchanged[rules.columns[slot]] = relaxation.z[rules.columns[slot]]
            finish(run, exchanged, _taking_in(model, exchanged, slot, np.ones(rules.size)))
    nearest = DistancePenalty(run, with_cost=False)
    for _ in range(_REPAIRS):
        if run.best is not None or run.finished:
            return
        run.check_time(grace=True)
        solution = nearest.solve(support, run.rng.uniform(1, 2, rules.size) / typical_size(model))
        if not solution.solved:
            return
        z, urge = solution.z, run.rng.uniform(0.5, 1.0, rules.size)
        support = _taking_in(model, z, np.argmax(distance_from(model, z, support) * urge), urge)
        finish(run, z, support)


def _taking_in(model: Model, z: Floats, slot: int | np.integer, urge: Floats) -> Ints:
    """The support nearest to z, with distances weighted by `urge`, that keeps one given entry."""
    rules = model.rules
    scores = np.where(rules.present, rules.distances(z), 0.0) * urge
    scores[:, slot] *= _INSISTENCE
    return cheapest_support(rules, scores, np.zeros(len(rules.prices)))
