"""Starts from the relaxation: the model without its sparsity rules."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cvxcard.algorithms.rp import RP
from cvxcard.model.solution import Solution
from cvxcard.result import Step
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Stop, Unsuited
from cvxcard.search import settings
from cvxcard.search.starts.first_supports import support_near
from cvxcard.search.starts.vertex import offer_first_point
from cvxcard.subproblems.sifting import sifting
from cvxcard.subproblems.support import Point

_TIME_FOR_RELAXING = 0.5  # of a time limit; an unfinished relaxation is a better start than none
_FAR = 1e3  # in scaled units


def offer_relaxation(run: Run, cheaply: bool = False) -> bool:
    """If the convex optimum obeys the rules, it is the answer. Returns whether the run is over."""
    model, relaxation = run.model, relax(run, cheaply)
    if relaxation.solved and not run.finished:
        is_inside = np.all(model.rules.distances(relaxation.z).min(axis=0) <= model.negligible)
        support = model.rules.support_of(relaxation.z, model.negligible)
        if is_inside and model.rules.allows(support):
            run.offer(support, relaxation.guess)
    return run.finished


def relaxed_point(run: Run) -> Solution:
    """The relaxation's solution, or a stand-in where it is unbounded or its solve has failed."""
    offer_first_point(run)
    with run.solver.hurried(_TIME_FOR_RELAXING):
        relaxation = relax(run)
    if len(relaxation.z):
        return relaxation
    program, rules = run.model.program, run.model.rules
    lower, upper = rules.relaxed_bounds(program)
    z, reach = np.clip(0.0, lower, upper), _FAR * program.scaling.columns
    if not run.finished:
        boxed = run.solver.solve(np.maximum(lower, z - reach), np.minimum(upper, z + reach))
        if boxed.solved:
            return boxed
    full_support = np.clip(program.scaling.columns, lower, upper)
    return program.without_duals(full_support, "failed")


def prune(run: Run) -> None:
    """Backward elimination: drop the smallest entries in rounds, and solve again after each.

    Every step is feasible, so this reaches supports that tight constraints hide from swaps. Where
    a round fails, it lets zero entries back in, then drops half as many, and at last keeps one.
    """
    model, rules, program = run.model, run.model.rules, run.model.program
    solution, allowed, every = relaxed_point(run), rules.present.copy(), np.arange(rules.size)
    solver = sifting(run.solver, rules, solution.z)
    chosen, holds_zeros = every[:0], True  # that makes the solves small
    for _ in range(settings.PRUNING_SOLVES):
        if run.finished:
            return
        run.check_time(grace=True)
        if not len(chosen):
            target = support_near(model, solution.z, allowed)
            distances = rules.distances(solution.z)[target, every] / model.negligible
            if not len(misplaced := np.flatnonzero(distances > 1)):
                run.offer(target, solution.guess)
                return
            misplaced = misplaced[np.argsort(distances[misplaced], kind="stable")]
            chosen = misplaced[: math.ceil(settings.PRUNED_SHARE * len(misplaced))]
        zeros = np.flatnonzero((distances <= 1) & (target == 0) & holds_zeros)
        fixed, trial = np.append(chosen, zeros), allowed.copy()
        trial[:, fixed] = np.arange(len(trial))[:, None] == target[fixed]
        found = solver.solve(*rules.hull(trial, program.lower, program.upper))
        if found.solved:
            trial[:, zeros] = allowed[:, zeros]
            solution, allowed, chosen = found, trial, chosen[:0]
        elif run.best is not None:  # from here on it takes as long as RP
            return
        elif len(zeros):
            holds_zeros = False
        elif len(chosen) > 1:
            chosen = chosen[: len(chosen) // 2]
        elif allowed[:, chosen].sum() > 1:
            allowed[target[chosen], chosen], chosen = False, chosen[:0]
        else:
            return


def follow_rp(run: Run) -> None:
    """RP's cost rises with its penalty, so it is given up once it has passed the best point's."""
    objective, prices = run.model.objective, run.model.rules.prices.any()
    follow_method(run, RP(), lambda step: not prices and objective.cost(step.cost) > run.cost)


def follow_method(run: Run, method: Algorithm, until: Callable[[Step], bool] | None = None) -> None:
    """One of the papers' methods, silently, from the relaxation that the run has."""
    if method._obstacle(run.model) is not None:
        raise Unsuited(f"{method.name} does not apply")
    side = run.aside(run.model, until=until)
    side.relaxation = run.relaxation
    try:
        method._run(side)
    except Stop as stop:
        if stop.reason != "callback":
            raise
    finally:
        for point in side.points:
            run.keep(Point(point.support, point.solution, point.cost))
        run.unbounded |= side.unbounded
        run.relaxation = side.relaxation
        run.raise_bound(side.bound, certified=True)
