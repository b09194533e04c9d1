"""Proofs that are cheap enough for `auto`. They stop on work done, and compile nothing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvxcard.exact.big_m import box_from_constraints
from cvxcard.exact.convex_tree import ConvexTree
from cvxcard.exact.enumeration import enumerate_supports
from cvxcard.exact.rewriting import rewrite, row_units
from cvxcard.model.csr import row_entries
from cvxcard.model.model import Model
from cvxcard.model.rules import Rules
from cvxcard.model.scaling import Scaling
from cvxcard.running.run import Run, Unsuited
from cvxcard.subproblems.branch_and_cut import Stopping, branch_and_cut

_TINY = 1024  # maximal supports; up to here a tree is about as quick as a search
_COUNTLESS = 100  # bits; counts stop there, so that they fit a float
_MOST_LIMITS = 32  # with more, the supports are not counted limit by limit
_ALWAYS_FINISHED = 64  # supports; trying each takes fewer solves than any search
_NODES = 4  # for each support; a tree that needs more is held up by rounding
# In the solver's units of work, about a microsecond each.
_BEFORE_A_SEARCH = 1e6  # what the general search would spend
_AFTER_A_SEARCH = 6e4  # a few times a quadratic search
_RESCUE_WORK = 5e5  # with no point in hand, more is worth spending
_PRUNED = 10  # a tree seldom solves fewer than one support in so many


def is_tiny(model: Model, effort: float = 1.0) -> bool:
    return not model.sets and _count_choices(model) <= _TINY * effort


def settle_tiny(run: Run) -> None:
    """Finish a tiny model exactly, in place of a search, unless its solves prove too slow."""
    tree = ConvexTree(run)
    tree.search(_BEFORE_A_SEARCH * run.options.effort)
    if (choices := _count_choices(run.model)) <= _ALWAYS_FINISHED:
        tree.search(nodes=_NODES * choices)
    if not run.finished and not (run.best and tree.is_exhausted):
        raise Unsuited("the tree has not finished")


def settle(run: Run) -> None:
    """After a search, finish a tiny model exactly, or one on which it found no point."""
    if run.finished or run.model.sets:
        return
    effort = run.options.effort
    # Without a bound, one of the supports may hold a ray, which a search can miss.
    tree, work = None, effort * (_AFTER_A_SEARCH if run.bound > -math.inf else _BEFORE_A_SEARCH)
    if not enumerate_supports(run, work) and is_tiny(run.model, effort):
        tree = ConvexTree(run)
        tree.search(work, expected=_count_choices(run.model) / _PRUNED)
    if not run.best and not run.finished:
        _ask_highs(run)
    if not run.best and not run.finished:
        (tree or ConvexTree(run)).search(_RESCUE_WORK * effort, until_point=True)
        if tree is not None:
            tree.search(work)


def _count_choices(model: Model) -> float:
    """Roughly the leaves of a full tree: the supports, times the values of the integers."""
    values = 1.0
    if model.integer.any():
        lower, upper = (side[model.integer] for side in model.program.implied_bounds)
        values = 2.0 ** min(np.log2(np.maximum(upper - lower, 0) + 1).sum(), _COUNTLESS)
    return values * _count_supports(model.rules)


def _count_supports(rules: Rules) -> float:
    """A rough count of the maximal supports: each limit's choices, times those under none."""
    every = 2.0 ** min(rules.size, _COUNTLESS)
    if len(rules.most) > _MOST_LIMITS:
        return every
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
        if min(taken, fresh - taken) > 20 or supports > 2.0**_COUNTLESS:
            return every
        supports *= math.comb(fresh, taken)
        limited[units] = True
    covered = np.zeros(rules.size, bool)
    covered[rules.slot[limited[rules.entries.unit]]] = True
    return min(every, supports * 2.0 ** min(int(np.count_nonzero(~covered)), _COUNTLESS))


def _ask_highs(run: Run) -> None:
    """Look for a support with the rewriting's linear rows alone. They relax the model."""
    model = run.model
    rewriting = rewrite(model, box_from_constraints(model))
    program, sizes, integer = rewriting.program, rewriting.sizes, rewriting.integer
    units = Scaling(sizes, row_units(program.rows, sizes, integer), np.zeros(0), 1.0)
    run.check_time(grace=True)
    stopping = Stopping(0.0, _RESCUE_WORK * run.options.effort, run.solver.deadline, thorough=True)
    flat = replace(program, linear=np.zeros(program.size), constant=0.0, units=units)
    answer = branch_and_cut(flat, integer, None, stopping)
    if answer.z is not None:
        run.offer(rewriting.support(answer.z), whole=answer.z[: model.program.size])
    else:
        run.raise_bound(answer.bound, certified=True)
