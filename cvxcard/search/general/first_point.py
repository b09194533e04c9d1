"""A feasible point of a large model, at a small share of the relaxation's cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxcard.model.hessian import Hessian
from cvxcard.running.run import Run
from cvxcard.search.walks.first_supports import known_supports, support_near
from cvxcard.subproblems.simplex import Simplex

_LARGE = 30_000  # matrix entries; below this the relaxation itself comes soon enough


def offer_first_point(run: Run) -> None:
    """Solve on the support of a vertex of the linear constraints.

    With no cost to follow, the simplex method moves only the few columns that feasibility needs,
    so the support is small and the solve on it cheap.
    """
    model = run.model
    if run.best or model.program.entries < _LARGE:
        return
    for support in known_supports(run):
        run.offer(support)
    if not run.best:
        program, rules = model.without_smooth_terms, model.rules
        lower, upper = rules.hull(rules.present, program.lower, program.upper)
        z = np.clip(0.0, lower, upper)
        z[rules.columns] = np.clip(0.0, rules.low[0], rules.high[0])
        if program.violation(z) > 0:
            nothing = np.zeros(program.size)
            flat = replace(program, hessian=Hessian(nothing), linear=nothing, units=program.scaling)
            # The simplex method leaves a column at a bound, so first try it with rest as a bound.
            solver = Simplex(flat, run.deadline)
            above_rest = lower.copy()
            above_rest[rules.columns] = z[rules.columns]
            vertex = solver.solve(above_rest, upper)
            vertex = vertex if vertex.solved else solver.solve(lower, upper)
            z = vertex.z if vertex.solved else z
        support = support_near(model, np.append(z, np.zeros(model.program.size - len(z))))
        run.offer(support)
    run.record_best()
