"""How much work the search may do. Work is counted, not timed, so one seed gives one answer."""

from __future__ import annotations

from cvxcard.model.rules import Rules
from cvxcard.run import Run

# In units of work, about a microsecond each.
_SMALLEST_CONVEX_SOLVE = 4e3
_CONVEX_SOLVES = 4
_WITHOUT_CURVATURE = 2e6  # there the estimates are rough, and many more supports must be solved
_FOR_FURTHER_RULES = 4e4


def budget_for(run: Run, curved: bool) -> float:
    """A few times the work of the convex solve, which grows with the data that it must factor."""
    program, rules = run.model.program, run.model.rules
    entries = program.size + program.rows.nnz + program.cone_rows.nnz
    entries += sum(term.matrix.size for term in program.hessian.terms)
    budget = _CONVEX_SOLVES * (_SMALLEST_CONVEX_SOLVE + min(entries, 1000 * entries**0.45))
    if not curved:
        budget += _WITHOUT_CURVATURE
    elif is_intricate(rules):
        budget += _FOR_FURTHER_RULES
    return run.options.effort * budget


def is_intricate(rules: Rules) -> bool:
    """Whether there is more to the rules than one limit, or prices, on single entries."""
    sized = bool(rules.sizes.size.any())
    return sized or len(rules.most) > 1 or rules.has_groups or len(rules.low) > 2
