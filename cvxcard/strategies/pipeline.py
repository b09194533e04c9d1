"""The search of `auto` and `exact`, stage by stage. The log and `explain` read these tables.

closed forms -> reformulations, or a local search -> root bound -> further starts
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcard.algorithms.reweighted import Lp
from cvxcard.exact.chains.change_points import is_chain, solve_chain
from cvxcard.exact.nodes.work_limit import convex_work
from cvxcard.exact.proving import is_tiny, prove, root_bound
from cvxcard.exact.separable import is_separable, solve_separable
from cvxcard.model.links import LONGEST_LINK
from cvxcard.model.model import Model
from cvxcard.running.run import Run, Unsuited
from cvxcard.search import settings
from cvxcard.search.charges.pricing import price_charges
from cvxcard.search.conic.conic_fitter import ConicFitter
from cvxcard.search.determinants.determinant_search import has_determinant, search_determinant
from cvxcard.search.factors.factor_fitter import FactorFitter, has_factors
from cvxcard.search.groups.block_tableau import BlockTableau
from cvxcard.search.groups.partition import partition_of
from cvxcard.search.integers.relax_and_round import search_integers
from cvxcard.search.linear.highs_search import search_with_highs, suits_highs
from cvxcard.search.local.sequential import SequentialSearch
from cvxcard.search.local.tabu_search import TabuSearch
from cvxcard.search.local.terms import uncounted_columns
from cvxcard.search.newton.newton_fitter import NewtonFitter, suits_newton
from cvxcard.search.projection.set_search import search_with_sets
from cvxcard.search.rows.discarding import has_scenarios, search_scenarios
from cvxcard.search.rows.outliers import has_outliers, search_outliers
from cvxcard.search.starts.fewest_entries import only_prices_count, search_fewest
from cvxcard.search.starts.most_room import find_a_point
from cvxcard.search.starts.relaxed import follow_method, follow_rp, offer_relaxation, prune
from cvxcard.search.tableau.ranking import rank_moves
from cvxcard.search.tableau.suitability import fits_tableau, is_curved, is_narrow
from cvxcard.search.tableau.trials import try_moves
from cvxcard.search.tabu.budget import budget_for_fits, search_and_charge
from cvxcard.subproblems.support import Point
from cvxcard.utilities.compiled import is_ready
from cvxcard.utilities.tolerances import LOW_ACCURACY


class Step(NamedTuple):
    """It may raise `Unsuited`; the run then goes on with what has been found."""

    name: str
    applies: Callable[[Model], bool]
    run: Callable[[Run], object]
    description: str
    solves: float = 0.0  # about how many convex solves a start takes


def _always(model: Model) -> bool:
    return True


def _prove_tiny(run: Run) -> None:
    prove(run, 0.0)
    if not run.finished:
        raise Unsuited("the tree has not finished")


def _search_low_rank(run: Run) -> None:
    search_and_charge(run, SequentialSearch(run, FactorFitter(run)))
    dearness = budget_for_fits(run) / settings.FOR_FITS  # of the next search
    if settings.POOR_GUIDE * dearness < run.gap < math.inf:
        raise Unsuited("it steers by its bound, which is far off")


def _search_blocks(run: Run) -> None:
    search_and_charge(run, TabuSearch(run, BlockTableau))
    if not run.finished and not partition_of(run.model.rules)[1].all():
        raise Unsuited("other rules tell a group's members apart, and swaps of those are quicker")


_PRICING = Step(
    "pricing counts",
    lambda model: model.charges is not None and not is_tiny(model),
    lambda run: price_charges(run, search),
    "the counts in a constraint pay its multiplier as a price",
)

# Each of these states the model as others, which come back to `search`, or has its own moves.
REFORMULATIONS = (
    Step(
        "integers",
        lambda model: bool(model.integer.any()),
        lambda run: search_integers(run, search),
        "searches among nearby whole values, and HiGHS, since the model has integer variables",
    ),
    Step(
        "projections",
        lambda model: bool(model.sets),
        search_with_sets,
        "a search by projections from several starts, since a set has no CVXPY form",
    ),
)

CLOSED_FORMS = (
    Step(
        "hard thresholding",
        is_separable,
        solve_separable,
        "hard thresholding, which is exact since nothing couples the entries",
    ),
    Step(
        "dynamic programming",
        is_chain,
        solve_chain,
        "dynamic programming over the change points, which is exact",
    ),
    Step(
        "branch and bound",
        lambda model: is_tiny(model) and not (fits_tableau(model) and is_curved(model)),
        _prove_tiny,
        "branch and bound with a convex solve at each node, since the supports are few",
    ),
)

_LOW_RANK = Step(
    "swaps with low-rank fits",
    has_factors,
    _search_low_rank,
    "a swap search from the rounded perspective relaxation, which uses the factor model",
)
_HIGHS = Step(
    "HiGHS",
    suits_highs,
    search_with_highs,
    "HiGHS on the model as a mixed-integer program, whole or near the best point",
)

# The quickest comes first. The last takes any model.
LOCAL_SEARCHES = (
    Step(
        "moving a limit",
        only_prices_count,
        lambda run: search_fewest(run, _search_locally),
        "searches for the most room in the constraints, under a limit that is moved",
    ),
    Step(
        "determinant swaps",
        has_determinant,
        search_determinant,
        "a swap search with low-rank updates of the determinant, and Newton's method",
    ),
    Step(
        "trimming",
        has_outliers,
        search_outliers,
        "least trimmed squares from random starts, since each counted entry shifts one residual",
    ),
    Step(
        "discarding scenarios",
        has_scenarios,
        search_scenarios,
        "dropping the constraints with the largest dual values, since violations are counted",
    ),
    _LOW_RANK,
    Step(
        "swaps with Newton fits",
        lambda model: convex_work(model.program) > settings.NEWTON_OVERHEAD and suits_newton(model),
        lambda run: search_and_charge(run, SequentialSearch(run, NewtonFitter(run))),
        "a swap search that fits each support by Newton's method, and ranks swaps by the Hessian",
    ),
    Step(
        "swaps of groups",
        lambda model: model.rules.has_groups and is_curved(model) and fits_tableau(model),
        _search_blocks,
        "a swap search that exchanges whole groups",
    ),
    _HIGHS,
    Step(
        "swaps on the tableau",
        lambda model: fits_tableau(model) and is_narrow(model),
        lambda run: search_and_charge(run, TabuSearch(run)),
        "a swap search that solves each support by updating the last",
    ),
    Step(
        "swaps with convex solves",
        _always,
        lambda run: search_and_charge(run, SequentialSearch(run, ConicFitter(run))),
        "a swap search on quadratic models of the cost, with a convex solve for each support",
    ),
)

# These come from the feasible side, and need no compiled kernel. All that apply are run.
_PRUNING = Step("pruning", _always, prune, "dropping the relaxation's smallest entries", solves=12)
STARTS = (
    Step("RP", _always, follow_rp, "RP from the relaxation", solves=30),
    _PRUNING,
    Step(
        "reweighted l1",
        lambda model: bool(model.rules.prices.any()),
        lambda run: follow_method(run, Lp(trials=2, max_iterations=8)),
        "reweighted l1 from the relaxation",
        solves=16,
    ),
    _HIGHS._replace(applies=lambda model: model.program.is_linear, solves=200),
    Step(
        "phase I",
        lambda model: bool(model.without_smooth_terms.cones),
        lambda run: find_a_point(run, _search_locally),
        "if there is still no point, a search for the most room in the constraints",
    ),
)


def search(run: Run) -> None:
    """Every stage but the tree."""
    model = run.model
    if _PRICING.applies(model):
        _attempt(run, _PRICING)
    if (step := next(applying(REFORMULATIONS, model), None)) is not None:
        _attempt(run, step)
        root_bound(run)
        return
    for step in applying(CLOSED_FORMS, model):
        if _attempt(run, step):
            return
    if not model.rules.size:
        return
    if run.options.time_limit and not (is_ready(try_moves) and is_ready(rank_moves)):
        _attempt(run, _PRUNING)  # the limit may end before the kernels are compiled
    tried = _search_locally(run)
    root_bound(run)
    if _needs_relaxation(run):
        offer_relaxation(run)
    searched = run.best
    for step in _further_starts(run):
        if step.name not in (other.name for other in tried):
            _attempt(run, step)
    if run.best is not searched:
        # The low-rank search steers by its bound, which has just proven a poor guide.
        _search_briefly(run, without=(*tried[:-1], _LOW_RANK))
        root_bound(run)


def applying(steps: tuple[Step, ...], model: Model) -> Iterator[Step]:
    return (step for step in steps if step.applies(model))


def describe(model: Model) -> str:
    if _PRICING.applies(model):
        return f"{_PRICING.description}. Then {describe(replace(model, charges=None))}"
    for step in (*applying(REFORMULATIONS, model), *applying(CLOSED_FORMS, model)):
        return step.description
    local = next(applying(LOCAL_SEARCHES, model))
    starts = ", ".join(step.name for step in applying(STARTS, model) if step.name != local.name)
    return f"{local.description}. If that ends far from the bound, it goes on from: {starts}"


def _search_locally(run: Run, without: tuple[Step, ...] = ()) -> list[Step]:
    """Up to the first that is suited to the end. Returns those that ran."""
    tried = []
    for step in applying(LOCAL_SEARCHES, run.model):
        if step not in without:
            tried.append(step)
            if _attempt(run, step):
                break
    return tried


def _search_briefly(run: Run, without: tuple[Step, ...]) -> None:
    options = run.options
    run.options = replace(run.options, effort=settings.BRIEF * run.options.effort)
    try:
        _search_locally(run, without)
    finally:
        run.options = options


def _attempt(run: Run, step: Step) -> bool:
    """Whether the step was suited to the end, or the run is over."""
    if run.finished:
        return True
    run.log.line(f"Search: {step.description}.")
    before = run.best
    try:
        step.run(run)
    except Unsuited as reason:
        run.log.line(f"That ends here, as {reason}.")
        return run.finished
    finally:
        if run.best is not before:
            run.found_by = step.name
    return True


def _needs_relaxation(run: Run) -> bool:
    """It is the proof where no rule binds, and a bound that a search can afford beats none."""
    rules = run.model.rules
    if run.finished or run.best is None:
        return False
    if run.bound == -math.inf and convex_work(run.model.program) <= run.work:
        return True
    could_be = np.minimum(
        rules.activity(run.best.support) + 1, rules.activity_range(rules.present)[1]
    )
    return not (rules.prices.any() or rules.sizes.size.any() or np.any(could_be > rules.most))


def _further_starts(run: Run) -> list[Step]:
    """All, if swaps may have been blind. Otherwise those that cost no more than the search did."""
    model, steps = run.model, list(applying(STARTS, run.model))
    if run.finished or run.best is None:
        return steps
    if run.gap <= settings.WIDE_GAP:
        return []
    usual = (
        settings.USUAL_CONSTRAINTS
        + np.count_nonzero(run.best.support) / settings.ENTRIES_FOR_A_CONSTRAINT
    )
    if len(model.program.row_lower) > usual and _binding_constraints(model, run.best) > usual:
        return steps
    return [step for step in steps if step.solves * convex_work(model.program) <= run.work]


def _binding_constraints(model: Model, point: Point) -> int:
    """Those on the counted columns alone. The rest only define other columns, as epigraphs do."""
    program, z = model.structure.program, point.solution.z[: model.structure.program.size]
    duals, is_other = model.structure.duals(point.solution), np.zeros(program.size)
    is_other[uncounted_columns(program, model.rules)] = 1.0
    forces = np.abs(duals.rows) * (abs(program.rows) @ np.abs(z))
    binds = (forces > LOW_ACCURACY * abs(point.cost)) & (abs(program.rows) @ is_other == 0)
    binds &= np.diff(program.rows.indptr) > LONGEST_LINK  # the search moves along shorter ones
    return int(binds.sum() + np.sum(duals.quadratics > LOW_ACCURACY * abs(point.cost)))
