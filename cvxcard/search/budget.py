"""How much work the search may do. Work is counted, not timed, so one seed gives one answer."""

from __future__ import annotations

from cvxcard.model.rules import Rules
from cvxcard.run import Run
from cvxcard.search.paths import carried, is_curved, is_tuned

# In units of work, about a microsecond each.
_SMALLEST_CONVEX_SOLVE = 4e3
_CONVEX_SOLVES = 4
_FOR_INTRICATE_RULES = 4e4
_FOR_THE_GENERAL_PATH = 1e6
_FOR_A_LINEAR_COST = 6e6  # there the estimates are rough, and many more supports must be solved


def budget_for(run: Run) -> float:
    """A few times the work of the convex solve, which grows with the data that it must factor."""
    model, entries = run.model, run.model.program.entries
    budget = _CONVEX_SOLVES * (_SMALLEST_CONVEX_SOLVE + min(entries, 1000 * entries**0.45))
    if not is_tuned(model) or model.program.is_costless:
        budget += _FOR_THE_GENERAL_PATH
    elif not is_curved(model):
        budget += _FOR_A_LINEAR_COST
    else:
        budget += 3 * carried(model) ** 2 + _FOR_INTRICATE_RULES * is_intricate(model.rules)
    return run.options.effort * budget


def is_intricate(rules: Rules) -> bool:
    """Whether there is more to the rules than one limit, or prices, on single entries."""
    sized = bool(rules.sizes.size.any())
    return sized or len(rules.most) > 1 or rules.has_groups or len(rules.low) > 2
