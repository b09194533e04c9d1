"""HiGHS on the big-M rewriting: round its relaxation, then solve it whole or by sub-MIPs."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcard.exact.big_m import box_from_constraints, derive_box, guess_box
from cvxcard.model.hessian import Explicit
from cvxcard.model.model import Model
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Unsuited
from cvxcard.search import settings
from cvxcard.search.linear.milp import Milp
from cvxcard.search.linear.reweighting import ReweightedSearch
from cvxcard.search.linear.sub_mips import improve_by_sub_mips, round_relaxation, solve_whole
from cvxcard.search.local.terms import MOST_CARRIED, uncounted_columns
from cvxcard.search.starts.first_supports import known_supports
from cvxcard.search.starts.vertex import offer_first_point
from cvxcard.search.tableau.suitability import carried, fits_tableau, is_curved
from cvxcard.search.tabu.budget import is_intricate
from cvxcard.subproblems.simplex import linear_solver
from cvxcard.utilities.tolerances import ACCURACY


def suits_highs(model: Model) -> bool:
    """Linear rows, and a cost that is linear, or a sum of squares that swaps would price poorly."""
    program, rules, terms = model.program, model.rules, model.program.hessian.terms
    if program.cones or model.sets or not (rules.size or model.integer.any()):
        return False
    if sum(term.matrix.size for term in terms) > settings.SHORT_SQUARE * program.size:
        return False
    if any(isinstance(term, Explicit) and len(term.columns) > MOST_CARRIED for term in terms):
        return False  # it would be factored densely
    if model.integer.any() or not is_curved(model):
        return True
    if not (is_intricate(rules) or rules.prices.any()) or carried(model) <= settings.MANY_ROWS:
        return False
    if all(
        np.diff(sp.csr_array(term.matrix).indptr).max() <= settings.SHORT_SQUARE for term in terms
    ):
        return True
    # A working set hardly sees what uncounted columns could do by leaving their bounds.
    folded = model.structure.program
    freedom = len(uncounted_columns(folded, rules)) - np.sum(folded.row_lower == folded.row_upper)
    return freedom > MOST_CARRIED and not fits_tableau(model)


def search_with_highs(run: Run) -> None:
    offer_first_point(run)
    for support in known_supports(run)[1 if run.best else 0 :]:
        run.offer(support, whole=run.start if run.neighbour is None else run.neighbour.z)
    run.check_time(grace=True)
    milp = _rewritten(run)
    try:
        milp.solve_root()
        if not run.finished:
            _search(milp)
    finally:
        run.work += milp.work
    if run.finished:
        return
    if not run.best:
        raise Unsuited("HiGHS has found no point")
    # On many rows and weak prices, a swap sees too little of what reweighting has weighed.
    swaps_see = fits_tableau(run.model) or not _are_prices_unpaid(milp)
    if run.gap > settings.GAP_FOR_SWAPS and swaps_see and not run.model.program.is_costless:
        raise Unsuited("the gap is wide, so that swaps may gain more")


def _search(milp: Milp) -> None:
    run, model, effort = milp.run, milp.run.model, milp.run.options.effort
    budget = effort * (settings.FOR_HIGHS + min(milp.branching_work, settings.FOR_HIGHS))
    is_weak = _are_prices_unpaid(milp)
    is_small = milp.program.rows.nnz <= settings.SMALL_MIP * effort
    if is_weak:
        ReweightedSearch(milp).search(budget if model.program.is_costless else budget / 4)
    elif not is_small and _suits_swaps(model) and _are_limits_slack(milp):
        raise Unsuited("the big-M relaxation says nothing on which entries to keep")
    if not (is_weak and run.best):
        round_relaxation(milp)
    if is_small and run.best and 0 < milp.guessed <= settings.MOST_DERIVED * effort:
        _derive_bounds(milp)
    is_hopeless = is_weak and milp.guessed  # a weak bound, on a program that proves nothing
    if not run.best or (is_small and not is_hopeless):
        solve_whole(milp, budget, thorough=True)
    if not is_weak:
        improve_by_sub_mips(milp, budget)


def _derive_bounds(milp: Milp) -> None:
    """The best point's cost may bound the entries, and so make a proof possible."""
    if milp.run.finished or milp.squares is not None:
        return
    if not (box := derive_box(milp.run)).missing.any():
        milp.rewrite(box, milp.root.z)
        milp.solve_root()


def _are_prices_unpaid(milp: Milp) -> bool:
    """Whether only the count matters, or the relaxation pays next to nothing of its prices."""
    model, sizes = milp.run.model, milp.root.z[milp.rewriting.binary]
    if model.integer.any():
        return False
    sizes = sizes[sizes > ACCURACY]
    is_unpaid = model.rules.prices.any() and len(sizes) and np.median(sizes) <= settings.UNPAID
    return bool(is_unpaid or model.program.is_costless)


def _suits_swaps(model: Model) -> bool:
    """Whether the swap search is a rival: a cost, and limits that a few exchanges cannot break."""
    rules = model.rules
    others = (rules.sizes.size, rules.prices, rules.entries.side, model.integer)
    return 0 < len(rules.most) <= settings.FEW_LIMITS and not any(other.any() for other in others)


def _are_limits_slack(milp: Milp) -> bool:
    """Whether they cost the relaxation nothing, as with weights under a bound of one."""
    on_binaries = abs(milp.program.rows) @ ~milp.integer == 0
    return not np.any(np.abs(milp.root.row_duals[on_binaries]) > milp.run.model.cost_tolerance)


def _rewritten(run: Run) -> Milp:
    """The relaxation is solved only where it must give the tangents, or a scale for a guessed M."""
    model, solver = run.model, linear_solver(run.solver)
    box, near = box_from_constraints(model), np.zeros(0)
    if box.missing.any() or model.program.has_quadratic_cost:
        relaxation = relax(run, solver=solver)
        if relaxation.status != "infeasible" and not relaxation.solved:
            run.check_time()
            raise Unsuited(f"the relaxation is {relaxation.status}")
        near = relaxation.z if relaxation.solved else np.zeros(model.program.size)
        box = guess_box(model, box, [near, *(point.solution.z for point in run.points[:1])])
    return Milp(run, box, near, solver)
