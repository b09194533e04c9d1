"""The search: a dive for a first point, then HiGHS on ever larger parts, and at last the whole."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.big_m import box_from_constraints, derive_box, guess_box
from cvxcard.model.hessian import Explicit
from cvxcard.model.model import Model
from cvxcard.model.solution import INFEASIBLE, Solution
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.linear.diving import dive
from cvxcard.search.linear.fewest import Thinning
from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.search.linear.neighbourhoods import Neighbourhoods
from cvxcard.search.linear.parts import FOR_A_PART, improve_by_parts, solve_whole
from cvxcard.search.starts.first_supports import known_supports
from cvxcard.search.starts.vertex import offer_first_point
from cvxcard.search.tableau.suitability import carried, is_curved
from cvxcard.search.walks.budget import is_intricate
from cvxcard.subproblems.simplex import linear_solver
from cvxcard.subproblems.support import FEASIBILITY

_MANY_ROWS = 40  # with fewer, swaps price a quadratic cost better than tangents do
_SQUARES = 4  # entries of the cost's factors for each column; more make the tangents dense
_WIDEST_FORM = 100  # columns of a quadratic form that may be factored densely
_SMALL = 3000  # matrix entries, up to which HiGHS ends its root within a second or two
_DERIVED = 200  # entries without a bound; each takes a solve or two to get one
_FEW = 40  # fractional columns; HiGHS rounds so few better than a dive, and as quickly
_DIVE_POOL = 4  # times the fractional columns may move in a dive, so that it cannot wander
_DENSE = 10  # entries in the mean row, from which cuts and branching are slow on a bare count
_FEW_LIMITS = 4  # with more, most swaps break one
_UNPAID = 0.1  # a typical binary's relaxed value, below which a dive has nothing to go by
_SIDELINE = 0.3  # of the budget: for thinning under a cost, or branching under a bare count
# In units of work, about a microsecond each.
_ALLOWANCE = 1.5e6  # for each stage: about what a user waits for without noticing
_ROOTS = 10  # on a large model, the budget is this many solves of the relaxation
_LONG = 5e6  # what those solves may add at most, beyond one


def suits_highs(model: Model) -> bool:
    """Linear rows, and a cost that is linear or has few, short squares under intricate rules."""
    program, rules = model.program, model.rules
    if program.cones or model.sets or not (rules.size or model.integer.any()):
        return False
    if not program.hessian.diagonal.any():
        return True
    terms = program.hessian.terms
    if sum(term.matrix.size for term in terms) > _SQUARES * program.size or any(
        isinstance(term, Explicit) and len(term.columns) > _WIDEST_FORM for term in terms
    ):
        return False
    if model.integer.any() or not is_curved(model):
        return True
    return (is_intricate(rules) or bool(rules.prices.any())) and carried(model) > _MANY_ROWS


def is_linear(model: Model) -> bool:
    return not model.program.cones and not model.program.hessian.diagonal.any()


def search_with_highs(run: Run) -> None:
    model, effort = run.model, run.options.effort
    offer_first_point(run)
    for support in known_supports(run)[bool(run.best) :]:
        run.offer(support, whole=run.start if run.neighbour is None else run.neighbour.z)
    run.check_time(grace=True)
    milp = _rewritten(run)
    root = _root(milp)
    if run.finished:
        return
    if _suits_swaps(model) and _is_slack(milp, root):
        raise Unsuited("the big-M relaxation says nothing on which entries to keep")

    is_thinned = _suits_thinning(milp, root)
    if is_thinned:
        Thinning(milp).search(_budget(milp) * (1.0 if model.program.is_costless else _SIDELINE))
    parts = Neighbourhoods(milp, root)
    if not run.finished and not (model.program.is_costless and is_thinned and run.best):
        _round(milp, root, parts)
    is_small = milp.program.rows.nnz <= _SMALL * effort
    # The best point's cost may bound the entries, and so make a proof possible.
    may_derive = (
        is_small and 0 < milp.guessed <= _DERIVED * effort and milp.squares is None and run.best
    )
    if may_derive and not run.finished and not (box := derive_box(run)).missing.any():
        milp = Milp(run, box, root.z, milp.judge)
        root = _root(milp)
        parts = Neighbourhoods(milp, root) if root.solved else parts
    is_dense = model.program.rows.nnz > _DENSE * len(model.program.row_lower)
    is_hasty = is_thinned and run.best is not None and model.program.is_costless
    budget = _budget(milp) * (_SIDELINE if is_hasty else 1.0)
    if not run.best or (is_small and not (is_thinned and milp.guessed)):
        solve_whole(milp, budget, thorough=not is_hasty)
    if run.best and not (is_thinned and is_dense):
        improve_by_parts(milp, parts, budget)

    if not run.finished and not run.best:
        raise Unsuited("HiGHS has found no point")
    is_weak = (is_thinned and is_dense) or (milp.guessed and _suits_swaps(model))
    if is_weak and not model.program.is_costless and not run.finished:
        raise Unsuited("the big-M relaxation is weak, so that swaps may gain more")


def _budget(milp: Milp) -> float:
    roots = min(_ROOTS * milp.root_work, _LONG + milp.root_work)
    return milp.run.options.effort * (_ALLOWANCE + roots)


def _root(milp: Milp) -> Solution:
    """The linear relaxation. Where it keeps the rules, it is a point too."""
    run = milp.run
    root = milp.solve_root() if not run.finished else INFEASIBLE
    if root.solved:
        z = milp.rounded(root.z)
        if milp.program.violation(z) <= FEASIBILITY and milp.beats_best(z):
            milp.offer(z)
    elif not run.finished:
        run.check_time()
        raise Unsuited(f"the rewriting's relaxation is {root.status}")
    return root


def _suits_thinning(milp: Milp, root: Solution) -> bool:
    """Whether only the count matters, or each M is so large that its price is all but unpaid."""
    model, sizes = milp.run.model, root.z[milp.rewriting.binary]
    if model.integer.any() or model.program.is_costless:
        return not model.integer.any()
    sizes = sizes[sizes > WHOLE]
    return bool(model.rules.prices.any() and len(sizes) and np.median(sizes) <= _UNPAID)


def _suits_swaps(model: Model) -> bool:
    """Whether the swap search is a rival: a cost, and limits that a few exchanges cannot break."""
    rules = model.rules
    intricate = rules.sizes.size.any() or rules.prices.any() or model.integer.any()
    intricate = intricate or rules.entries.side.any()
    return 0 < len(rules.most) <= _FEW_LIMITS and not (intricate or model.program.is_costless)


def _is_slack(milp: Milp, root: Solution) -> bool:
    """Whether the limits cost the relaxation nothing, as with weights under a bound of one."""
    on_binaries = abs(milp.program.rows) @ ~milp.integer == 0
    return not np.any(np.abs(root.row_duals[on_binaries]) > milp.run.model.cost_tolerance)


def _rewritten(run: Run) -> Milp:
    """The relaxation is solved only where it must give the tangents, or a scale for a guessed M."""
    model = run.model
    box, near = box_from_constraints(model), np.zeros(0)
    judge = linear_solver(run.solver)
    if box.missing.any() or model.program.hessian.diagonal.any():
        relaxation = relax(run, solver=judge)
        if relaxation.status != "infeasible" and not relaxation.solved:
            run.check_time()
            raise Unsuited(f"the relaxation is {relaxation.status}")
        near = relaxation.z if relaxation.solved else np.zeros(model.program.size)
        box = guess_box(model, box, [near, *(point.solution.z for point in run.points[:1])])
    return Milp(run, box, near, judge)


def _round(milp: Milp, root: Solution, parts: Neighbourhoods) -> None:
    """A point near the relaxation. Where one way finds none, the next has more freedom."""
    run, count = milp.run, int(parts.fractional.sum())
    if run.model.rules.allows(milp.rewriting.support(up := np.ceil(root.z - WHOLE))):
        milp.offer(up)
    before = milp.offers
    if 0 < count <= _FEW:
        milp.branch(*parts.near_root(count), 2 * FOR_A_PART, use_start=False)
    if milp.offers == before:
        dive(milp, root, parts.near_root(_DIVE_POOL * count))
    if milp.offers == before and not run.best and not run.model.integer.any():
        Thinning(milp).search(FOR_A_PART * run.options.effort)
    if milp.offers == before:
        dive(milp, root, (milp.program.lower, milp.program.upper))
    if milp.offers == before:
        milp.branch(*parts.near_root(_DIVE_POOL * count), 2 * FOR_A_PART, use_start=False)
