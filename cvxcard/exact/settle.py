"""Proofs that are cheap enough for `auto`. They stop on work done, and compile nothing."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxcard.exact.big_m import box_from_constraints
from cvxcard.exact.convex_tree import ConvexTree
from cvxcard.exact.enumeration import enumerate_supports
from cvxcard.exact.rewriting import in_good_units, rewrite
from cvxcard.model.csr import row_entries, with_short_indices
from cvxcard.model.rules import Rules
from cvxcard.running.run import Run

_TINY = 1024  # maximal supports
_MOST_LIMITS = 32
# In the solver's units of work, about a microsecond each.
_TINY_WORK = 6e4
_RESCUE_WORK = 5e5
_RESCUE_NODES = 500


def settle(run: Run) -> None:
    """Finish a tiny model exactly, or one on which the search found no point."""
    if run.finished or run.model.sets:
        return
    effort = run.options.effort
    tree = None
    if not enumerate_supports(run, _TINY_WORK * effort) and _is_tiny(run.model.rules, effort):
        tree = ConvexTree(run)
        tree.search(_TINY_WORK * effort)
    if not run.best and not run.finished:
        _ask_highs(run)
    if not run.best and not run.finished:
        (tree or ConvexTree(run)).search(_RESCUE_WORK * effort, until_point=True)
        if tree is not None:
            tree.search(_TINY_WORK * effort)


def _is_tiny(rules: Rules, effort: float) -> bool:
    """A rough count of the maximal supports: each limit's choices, times those under none."""
    most = _TINY * effort
    if rules.size <= math.log2(most) or len(rules.most) > _MOST_LIMITS:
        return rules.size <= math.log2(most)
    weights, supports = rules.weights, 1.0
    limited = np.zeros(len(rules.prices), bool)
    for limit in np.argsort(rules.most):
        units, weight = row_entries(weights, limit)
        if rules.most[limit] == np.inf or not len(units) or weight.min() <= 0:
            continue
        fresh = len(units) - int(limited[units].sum())
        taken = max(int(min(rules.most[limit] / weight.min(), fresh)), 0)
        # With prices or minimum sizes, a smaller support can be the better one.
        if rules.prices.any() or len(rules.sizes.size):
            taken = min(taken, fresh // 2)
        if (
            min(taken, fresh - taken) > 20
            or (supports := supports * math.comb(fresh, taken)) > most
        ):
            return False
        limited[units] = True
    covered = np.zeros(rules.size, bool)
    covered[rules.slot[limited[rules.entries.unit]]] = True
    return math.log2(supports) + int(np.count_nonzero(~covered)) <= math.log2(most)


def _ask_highs(run: Run) -> None:
    """Look for a support with the rewriting's linear rows alone. They relax the model."""
    model = run.model
    rewriting = rewrite(model, box_from_constraints(model))
    program = in_good_units(rewriting)
    run.check_time(grace=True)
    options: dict[str, float] = {"node_limit": math.ceil(_RESCUE_NODES * run.options.effort)}
    if run.options.time_limit:
        options["time_limit"] = max(run.seconds_left(), 0.01)
    answer = milp(
        np.zeros(program.size),
        integrality=rewriting.integer,
        bounds=Bounds(program.lower, program.upper),
        constraints=LinearConstraint(
            with_short_indices(program.rows), program.row_lower, program.row_upper
        ),
        options=options,
    )
    if answer.x is not None:
        z = answer.x * rewriting.sizes
        run.offer(rewriting.support(z), whole=z[: model.program.size])
    elif answer.status == 2 and "infeasible" in answer.message.lower():
        run.raise_bound(math.inf)
