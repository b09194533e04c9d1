"""The search: a dive for a first point, then HiGHS on ever larger parts, and at last the whole."""

from __future__ import annotations

import numpy as np

from cvxcard.exact.big_m import box_from_constraints, guess_box
from cvxcard.model.hessian import Explicit
from cvxcard.model.model import Model
from cvxcard.model.solution import Solution
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.general.first_point import offer_first_point
from cvxcard.search.linear.diving import dive
from cvxcard.search.linear.fewest import Thinning
from cvxcard.search.linear.milp import Milp
from cvxcard.search.linear.neighbourhoods import Neighbourhoods
from cvxcard.search.tableau.suitability import carried, is_curved
from cvxcard.search.walks.budget import is_intricate
from cvxcard.search.walks.first_supports import known_supports
from cvxcard.subproblems.branch_and_cut import root_work
from cvxcard.subproblems.simplex import linear_solver
from cvxcard.utilities.arrays import Floats

_MANY_ROWS = 40  # with fewer, swaps price a quadratic cost better than tangents do
_SQUARES = 4  # entries of the cost's factors for each column; more make the tangents dense
_WIDEST_FORM = 100  # columns of a quadratic form that may be factored densely
_SMALL = 3000  # matrix entries, up to which HiGHS ends its root within a second or two
_FEW = 40  # fractional columns; HiGHS rounds so few better than a dive, and as quickly
_DIVE_POOL = 4  # times the fractional columns may move in a dive, so that it cannot wander
_DENSE = 10  # entries in the mean row, from which cuts and branching are slow on a bare count
_FEW_LIMITS = 4  # with more, most swaps break one
_WIDE_GAP = 0.03  # below it, HiGHS's parts have been the better search
_FIRST_SIZE = 30  # integer columns of a part
_EASY = 5  # nodes; after a part that took no more, the next is twice as large
_POOLS = (1, 2, 4, np.inf)  # times the disputed columns, from which a part takes the nearest
# In units of work, about a microsecond each.
_ALLOWANCE = 1.5e6
_FIRST_POINTS = 6  # on a large model, the budget is this many times what the first point took
_FOR_A_PART = 1e5
_PATIENCE = 3e5  # without a gain; more after a long search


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


def search_with_highs(run: Run) -> None:
    offer_first_point(run)
    milp = _rewritten(run)
    for support in known_supports(run)[bool(run.best) :]:
        run.offer(support, whole=run.start if run.neighbour is None else run.neighbour.z)
    if run.finished:
        return
    root = milp.solve_root()
    if run.finished:
        return
    if not root.solved:
        run.check_time()
        raise Unsuited(f"the rewriting's relaxation is {root.status}")
    model, effort = run.model, run.options.effort
    swaps_suit = _suits_swaps(model)
    if swaps_suit and _is_slack(milp, root):
        if model.rules.allows(milp.rewriting.support(z := milp.rounded(root.z))):
            milp.offer(z)
        if run.finished:
            return
        raise Unsuited("the big-M relaxation says nothing on which entries to keep")
    bare_count = not model.integer.any() and (
        model.program.is_costless or (milp.is_guessed and model.rules.prices.any())
    )
    if bare_count:
        Thinning(milp).search(effort * (_ALLOWANCE + _FIRST_POINTS * milp.work))
        rows = model.program.rows
        if run.finished or (run.best and rows.nnz > _DENSE * rows.shape[0]):
            return
    parts = Neighbourhoods(milp, root)
    if not (bare_count and run.best):
        _round(milp, root, parts)
    budget = effort * (_ALLOWANCE + _FIRST_POINTS * milp.work)
    if not run.finished and (
        not run.best or (milp.program.rows.nnz <= _SMALL * effort and not bare_count)
    ):
        _solve_whole(milp, budget, thorough=True)
    if not run.best and not run.finished:
        raise Unsuited("HiGHS has found no point")
    _improve(milp, parts, budget)
    if swaps_suit and not run.finished and milp.gap > _WIDE_GAP:
        raise Unsuited("the gap is still wide, so that swaps may gain more")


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
    run, count, before = milp.run, int(parts.fractional.sum()), milp.offers
    if 0 < count <= _FEW:
        milp.branch(*parts.near_root(count), 2 * _FOR_A_PART, use_start=False)
    if milp.offers == before:
        dive(milp, root, parts.near_root(_DIVE_POOL * count))
    if milp.offers == before and not run.best and not run.model.integer.any():
        Thinning(milp).search(_FOR_A_PART * run.options.effort)
    if milp.offers == before:
        dive(milp, root, (milp.program.lower, milp.program.upper))
    if milp.offers == before:
        milp.branch(*parts.near_root(_DIVE_POOL * count), 2 * _FOR_A_PART, use_start=False)


def _solve_whole(milp: Milp, work: float, thorough: bool) -> None:
    """With tangents, each answer shows where more are needed, until one is priced right."""
    run, allowance = milp.run, milp.work + work
    while not run.finished and milp.work < allowance:
        answer = milp.branch_whole(allowance - milp.work, thorough)
        if not answer.is_complete or answer.z is None or not milp.refine(answer.z):
            return


def _improve(milp: Milp, parts: Neighbourhoods, budget: float) -> None:
    """Solve parts around the best point. They grow while HiGHS closes them with ease."""
    run, effort = milp.run, milp.run.options.effort
    started = gained = milp.work
    size, count, covered = float(_FIRST_SIZE), int(milp.integer.sum()), 0
    while not run.finished and milp.work - started < budget and not milp.is_exhausted:
        left = budget - (milp.work - started)
        if size >= count / 2 and not milp.was_whole and root_work(milp.program) < left:
            _solve_whole(milp, left, thorough=False)
            continue
        z: Floats = milp.incumbent()
        disputed = parts.disputed(z)
        patience = effort * max(_PATIENCE, (gained - started) / 2)
        if not disputed.any() or (milp.work - gained > patience and covered >= 2 * disputed.sum()):
            return
        taken, before = int(min(size, count)), run.cutoff
        answer = milp.branch(*parts.around(z, taken, run.rng.choice(_POOLS)), effort * _FOR_A_PART)
        run.check_time()
        covered += taken
        if run.cost < before:
            gained, covered = milp.work, 0
        elif answer.is_complete:
            size *= 2 if answer.nodes <= _EASY else 1.2
        if not answer.is_complete:
            size = max(taken / 1.3, _FIRST_SIZE / 3)
