"""Drives leaps and bounds, for models with one plain limit and no other constraint."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cvxcard.exact.nodes.work_limit import Budget
from cvxcard.exact.quadratic.leaps import (
    FOUND,
    LEAST_PIVOT,
    LEVEL,
    NOISE,
    UNSAFE,
    leap,
    new_levels,
)
from cvxcard.exact.quadratic.tree import MULTIPLICATIONS
from cvxcard.model.model import Model
from cvxcard.utilities.compiled import by_reference

_MOST_ENTRIES = 2e7  # in the Gram matrices of all levels, or 160 MB
_SLICE = 2 * 10**7  # multiplications, or a few milliseconds


def is_best_subset(model: Model) -> bool:
    program, rules = model.program, model.rules
    if len(program.row_lower) or len(rules.most) != 1 or len(rules.low) != 2:
        return False
    return bool(
        3 <= rules.most[0] <= min(rules.size, _MOST_ENTRIES / rules.size**2)
        and rules.weights.nnz == len(rules.slot) == rules.size
        and len(np.unique(rules.slot)) == rules.size
        and np.all(rules.weights.data == 1)
        and np.isinf([program.lower, program.upper]).all()
        and np.isinf([rules.low[1], rules.high[1]]).all()
        and np.array_equal(rules.low[0], rules.high[0])
        and not (rules.prices.any() or program.hessian.deficit.any() or rules.least[0] > 0)
    )


def search_subsets(budget: Budget) -> Iterator[float]:
    """Yields a bound after each slice of work. Gives up on columns that are nearly dependent."""
    run = budget.run
    program, rules = run.model.program, run.model.rules
    rest = np.zeros(program.size)
    rest[rules.columns] = rules.low[0]
    sizes = 1 / np.sqrt(np.where(program.hessian.diagonal > 0, program.hessian.diagonal, 1.0))
    slope = program.gradient(rest) * sizes
    unit = np.abs(slope).max() or 1.0
    gram = program.hessian.block(np.arange(program.size)) * sizes * sizes[:, None]
    slope, cost = slope / unit, program.cost(rest) / unit**2
    for p in np.setdiff1d(np.arange(program.size), rules.columns):  # an intercept, say
        if gram[p, p] >= LEAST_PIVOT:
            ratio = gram[p] / gram[p, p]
            cost -= slope[p] ** 2 / (2 * gram[p, p])
            slope, gram = slope - ratio * slope[p], gram - np.outer(ratio, gram[p])
        elif abs(slope[p]) > NOISE:
            return

    counted = rules.columns
    levels = new_levels(gram[counted[:, None], counted], slope[counted], cost, int(rules.most[0]))
    if cost * unit**2 < run.cost:
        run.offer(rules.rest())
    levels.cutoff[0] = cost
    reference = by_reference(levels)
    while levels.state[LEVEL] >= 0:
        levels.cutoff[0] = min(levels.cutoff[0], run.cutoff / unit**2)
        leap(reference, _SLICE)
        budget.charge(_SLICE / MULTIPLICATIONS)
        if levels.state[FOUND] > 0:
            support = rules.rest()
            support[levels.best[: levels.state[FOUND]]] = 1
            run.offer(support)
            levels.state[FOUND] = 0
        if levels.state[UNSAFE]:
            return
        still_open = levels.bound[0, max(levels.child[0] - 1, 0)]
        bound = min(levels.cutoff[0], still_open if levels.state[LEVEL] >= 0 else math.inf)
        # Changing units and back must not lose the last digit of the cutoff.
        yield run.cutoff if bound == run.cutoff / unit**2 else bound * unit**2
