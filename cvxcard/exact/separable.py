"""Where nothing couples the entries, the projection onto the rules is the optimum."""

from __future__ import annotations

import numpy as np

from cvxcard.model.csr import row_of_entry
from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support
from cvxcard.running.run import Run, Unsuited
from cvxcard.subproblems.support import Point


def solve_separable(run: Run) -> None:
    """Solve and prove a model that `is_separable`, at any size: this is hard thresholding."""
    program, rules = run.model.program, run.model.rules
    curvature = program.hessian.separable
    free = -program.linear / curvature
    support = nearest_support(rules, free, curvature[rules.columns])
    if rules.allows(support):
        z = np.clip(free, *rules.bounds(support, program.lower, program.upper))
        solution = program.without_duals(z)
        run.keep(Point(support, solution, solution.value + rules.price(support)))
        run.raise_bound(run.cost)
    if not run.finished:
        raise Unsuited("the nearest support does not settle the limits")


def is_separable(model: Model) -> bool:
    """A diagonal cost, no constraint but bounds, and plain upper limits on disjoint entries."""
    program, rules = model.program, model.rules
    coupled = program.hessian.terms or len(program.row_lower) or program.cones or model.sets
    if coupled or rules.has_groups or model.integer.any():
        return False
    if not program.hessian.separable.all():
        return False
    weights = rules.weights
    first_of_row = weights.data[weights.indptr[row_of_entry(weights)]]
    limits_of_indicator = np.bincount(weights.indices, minlength=len(rules.prices))
    return bool(
        np.all(rules.least == -np.inf)
        and np.all((weights.data == first_of_row) & (weights.data > 0))
        and np.all(np.bincount(rules.slot, limits_of_indicator[rules.entries.indicator]) <= 1)
    )
