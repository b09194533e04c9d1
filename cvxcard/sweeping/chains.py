"""The work of a sweep, on arrays alone, so that any process can do it."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxcard.algorithms.base import Algorithm
from cvxcard.model.model import Model
from cvxcard.options import Options
from cvxcard.run import Neighbour, Run
from cvxcard.solving import execute


def solve_chain(
    models: list[Model], algorithm: Algorithm, options: Options, tick: Callable[[], object] | None
) -> list[Run]:
    """Solve neighbouring models in turn, each helped by the last. Ctrl-C cuts the list short."""
    runs: list[Run] = []
    for place, model in enumerate(models):
        neighbour = None
        if runs and runs[-1].best and _same_shape(runs[-1].model, model):
            # The two ends get a whole search, so that errors cannot run through the chain.
            trusted = place < len(models) - 1
            neighbour = Neighbour(runs[-1].best.solution.z, runs[-1].relaxation, trusted)
        own = replace(options, seed=options.seed + place)
        runs.append(execute(model, algorithm, own, time.perf_counter(), neighbour=neighbour))
        runs[-1].release()
        if tick is not None:
            tick()
        if runs[-1].interrupted:
            break
    return runs


def exchange(runs: dict[int, Run], neighbours: list[list[int]]) -> None:
    """Offer each point's support to its neighbours, until none gains by it."""
    pending = deque(runs)
    tried: set[tuple[int, bytes]] = set()
    while pending:
        giver = runs[source := pending.popleft()]
        for target in neighbours[source] if giver.best else ():
            taker = runs.get(target)
            if taker is None or not _same_shape(giver.model, taker.model) or taker.bound == np.inf:
                continue
            if _gains(taker, giver, target, tried):
                pending.append(target)


def _gains(taker: Run, giver: Run, target: int, tried: set[tuple[int, bytes]]) -> bool:
    assert giver.best is not None
    rules, solution = taker.model.rules, giver.best.solution
    support = rules.support_of(solution.z)
    known = taker.best is not None and np.array_equal(support, taker.best.support)
    if known or (target, support.tobytes()) in tried or not rules.allows(support):
        return False
    tried.add((target, support.tobytes()))
    same_program = taker.model.program is giver.model.program and not rules.sizes.size.any()
    if same_program and solution.value + rules.price(support) >= taker.cost:
        return False
    before, started = taker.cost, time.perf_counter()
    taker.grant_last_solve()
    taker.offer(support, solution.guess, solution.z)
    taker.seconds += time.perf_counter() - started
    taker.release()
    return taker.cost < before


def _same_shape(one: Model, other: Model) -> bool:
    shapes = [(m.program.rows.shape, m.rules.size) for m in (one, other)]
    return shapes[0] == shapes[1]
