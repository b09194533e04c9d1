"""HiGHS on the big-M rewriting: round its relaxation, then solve it whole or by sub-MIPs.

The sub-MIPs are a large neighbourhood search: see `neighbourhoods`.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.exact.big_m import box_from_constraints, derive_box, guess_box
from cvxcard.model.hessian import Explicit
from cvxcard.model.model import Model
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.linear.diving import dive
from cvxcard.search.linear.fewest import ReweightedSearch
from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.search.linear.neighbourhoods import Neighbourhoods
from cvxcard.search.linear.sub_mips import FOR_A_SUB_MIP, improve_by_sub_mips, solve_whole
from cvxcard.search.starts.first_supports import known_supports
from cvxcard.search.starts.vertex import offer_first_point
from cvxcard.search.tableau.suitability import carried, is_curved
from cvxcard.search.tabu.budget import is_intricate
from cvxcard.subproblems.simplex import linear_solver
from cvxcard.subproblems.support import FEASIBILITY

_MANY_ROWS = 40  # with fewer, swaps price a quadratic cost better than tangents do
_SQUARES = 4  # entries of the cost's factors for each column; more make the tangents dense
_SHORT_SQUARE = 8  # entries; tangents need too many rounds to follow a longer one
_WIDEST_FORM = 100  # columns of a quadratic form that may be factored densely
_SMALL = 3000  # matrix entries, up to which HiGHS ends its root within a second or two
_DERIVED = 200  # entries without a bound; each takes a solve or two to get one
_FEW = 40  # fractional columns; HiGHS rounds so few better than a dive, and as quickly
_DIVE_POOL = 4  # times the fractional columns may move in a dive, so that it cannot wander
_DENSE = 10  # entries in the mean row, from which cuts and branching are slow on a bare count
_FEW_LIMITS = 4  # with more, most swaps break one
_UNPAID = 0.1  # a typical binary's relaxed value, below which a dive has nothing to go by
_SIDELINE = 0.3  # of the budget: for reweighting under a cost, or branching under a bare count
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
    if any(np.diff(sp.csr_array(term.matrix).indptr).max() > _SHORT_SQUARE for term in terms):
        return False
    return (is_intricate(rules) or bool(rules.prices.any())) and carried(model) > _MANY_ROWS


def is_linear(model: Model) -> bool:
    return not model.program.cones and not model.program.hessian.diagonal.any()


def search_with_highs(run: Run) -> None:
    offer_first_point(run)
    for support in known_supports(run)[1 if run.best else 0 :]:
        run.offer(support, whole=run.start if run.neighbour is None else run.neighbour.z)
    run.check_time(grace=True)
    milp = _rewritten(run)
    try:
        _solve_root(milp)
        if not run.finished:
            _search(milp)
    finally:
        run.work += milp.work
    if not run.finished and not run.best:
        raise Unsuited("HiGHS has found no point")


def _search(milp: Milp) -> None:
    model = milp.run.model
    if model.program.is_costless and not model.integer.any():
        _search_bare_count(milp)
    elif _are_prices_unpaid(milp):
        _search_unpaid_prices(milp)
    elif _suits_swaps(model) and _is_slack(milp):
        raise Unsuited("the big-M relaxation says nothing on which entries to keep")
    else:
        _round(milp)
        _derive_bounds(milp)
        if _is_small(milp) or not milp.run.best:
            solve_whole(milp, _budget(milp), thorough=True)
        improve_by_sub_mips(milp, _budget(milp))
        if milp.guessed and _suits_swaps(model) and not milp.run.finished:
            raise Unsuited("M is only a guess, so that swaps may gain more")


def _search_bare_count(milp: Milp) -> None:
    ReweightedSearch(milp).search((1 - _SIDELINE) * _budget(milp))
    if milp.run.best:
        _branch_on_weak_relaxation(milp, _SIDELINE * _budget(milp), thorough=False)
    else:
        _round(milp)
        _branch_on_weak_relaxation(milp, _budget(milp), thorough=True)


def _search_unpaid_prices(milp: Milp) -> None:
    ReweightedSearch(milp).search(_SIDELINE * _budget(milp))
    _round(milp)
    _branch_on_weak_relaxation(milp, _budget(milp), thorough=True)
    if _is_dense(milp.run.model) and not milp.run.finished:
        raise Unsuited("the big-M relaxation is weak, so that swaps may gain more")


def _branch_on_weak_relaxation(milp: Milp, work: float, thorough: bool) -> None:
    """Branching gains little there, so the whole is solved only for a proof or a first point."""
    _derive_bounds(milp)
    may_prove = _is_small(milp) and not milp.guessed
    if may_prove or not milp.run.best:
        solve_whole(milp, work, thorough)
    if not _is_dense(milp.run.model):
        improve_by_sub_mips(milp, work)


def _derive_bounds(milp: Milp) -> None:
    """The best point's cost may bound the entries, and so make a proof possible."""
    run = milp.run
    if run.finished or not run.best or milp.squares is not None:
        return
    is_affordable = _is_small(milp) and 0 < milp.guessed <= _DERIVED * run.options.effort
    if is_affordable and not (box := derive_box(run)).missing.any():
        milp.rewrite(box, milp.root.z)
        _solve_root(milp)


def _budget(milp: Milp) -> float:
    roots = min(_ROOTS * milp.root_work, _LONG + milp.root_work)
    return milp.run.options.effort * (_ALLOWANCE + roots)


def _solve_root(milp: Milp) -> None:
    """Where the linear relaxation keeps the rules, it is a point too."""
    run = milp.run
    if run.finished:
        return
    milp.solve_root()
    if milp.root.solved:
        z = milp.rounded(milp.root.z)
        if milp.program.violation(z) <= FEASIBILITY and milp.beats_best(z):
            milp.offer(z)
    elif not run.finished:
        run.check_time()
        raise Unsuited(f"the rewriting's relaxation is {milp.root.status}")


def _is_small(milp: Milp) -> bool:
    return bool(milp.program.rows.nnz <= _SMALL * milp.run.options.effort)


def _is_dense(model: Model) -> bool:
    return bool(model.program.rows.nnz > _DENSE * len(model.program.row_lower))


def _are_prices_unpaid(milp: Milp) -> bool:
    """Whether each M is so large that the relaxation pays next to nothing of its price."""
    model, sizes = milp.run.model, milp.root.z[milp.rewriting.binary]
    if model.integer.any() or not model.rules.prices.any():
        return False
    sizes = sizes[sizes > WHOLE]
    return bool(len(sizes) and np.median(sizes) <= _UNPAID)


def _suits_swaps(model: Model) -> bool:
    """Whether the swap search is a rival: a cost, and limits that a few exchanges cannot break."""
    rules = model.rules
    others = (rules.sizes.size, rules.prices, rules.entries.side, model.integer)
    return 0 < len(rules.most) <= _FEW_LIMITS and not any(other.any() for other in others)


def _is_slack(milp: Milp) -> bool:
    """Whether the limits cost the relaxation nothing, as with weights under a bound of one."""
    on_binaries = abs(milp.program.rows) @ ~milp.integer == 0
    return not np.any(np.abs(milp.root.row_duals[on_binaries]) > milp.run.model.cost_tolerance)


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


def _round(milp: Milp) -> None:
    """A point near the relaxation. Where one way finds none, the next has more freedom."""
    run, near = milp.run, Neighbourhoods(milp)
    if run.finished:
        return
    if run.model.rules.allows(milp.rewriting.support(up := np.ceil(milp.root.z - WHOLE))):
        milp.offer(up)
    count, before = int(near.fractional.sum()), milp.offers
    if 0 < count <= _FEW:
        milp.branch(*near.near_root(count), 2 * FOR_A_SUB_MIP, use_start=False)
    if milp.offers == before:
        dive(milp, near.near_root(_DIVE_POOL * count))
    if milp.offers == before:
        dive(milp, (milp.program.lower, milp.program.upper))
    if milp.offers == before:
        milp.branch(*near.near_root(_DIVE_POOL * count), 2 * FOR_A_SUB_MIP, use_start=False)
