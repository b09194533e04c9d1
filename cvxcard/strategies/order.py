"""Which engine serves which model. The solve, its log and `explain` all read this.

A model goes to the first row that applies. That one may raise `Unsuited`, and so hand the run,
with what it has found, to the next row that applies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from cvxcard.exact.chains.change_points import is_chain, solve_chain
from cvxcard.exact.proving import is_tiny, prove
from cvxcard.exact.separable import is_separable, solve_separable
from cvxcard.model.model import Model
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.charges.share_tree import search_charged
from cvxcard.search.determinants.determinant_search import has_determinant, search_determinant
from cvxcard.search.factors.factor_search import has_factors, search_factors
from cvxcard.search.general.from_relaxation import round_relaxation, search_general, search_uncurved
from cvxcard.search.groups.group_search import is_grouped, search_groups
from cvxcard.search.integers.relax_and_round import search_integers
from cvxcard.search.linear.fix_and_solve import search_with_highs, suits_highs
from cvxcard.search.losses.loss_search import has_losses, search_losses
from cvxcard.search.projection.set_search import search_with_sets
from cvxcard.search.quadratic.swap_search import is_quadratic, search_quadratic
from cvxcard.search.rows.outliers import has_outliers, search_outliers
from cvxcard.search.rows.releasing import has_scenarios, search_scenarios
from cvxcard.search.tableau.suitability import fits_tableau, is_curved
from cvxcard.search.wide.batches import has_wide_limit, search_in_batches, suits_batches

_IN_BATCHES = "a swap search that moves many entries of a large support at a time"


class Strategy(NamedTuple):
    applies: Callable[[Model], bool]
    run: Callable[[Run], None]
    description: str


def _prove_tiny(run: Run) -> None:
    prove(run, 0.0)
    if not run.finished:
        raise Unsuited("the tree has not finished")


STRATEGIES = (
    Strategy(
        lambda model: model.charges is not None,
        lambda run: search_charged(run, follow),
        "a search for each of a few ways to divide a constraint between its counts and the rest",
    ),
    Strategy(
        lambda model: bool(model.integer.any()),
        lambda run: search_integers(run, follow),
        "rounding, a local search in whole steps and HiGHS, since the model has integer variables",
    ),
    Strategy(
        lambda model: bool(model.sets),
        search_with_sets,
        "a search by projections from several starts, since a set has no CVXPY form",
    ),
    Strategy(
        is_separable,
        solve_separable,
        "hard thresholding, which is exact since nothing couples the entries",
    ),
    Strategy(
        is_chain,
        solve_chain,
        "dynamic programming over the change points, which is exact",
    ),
    Strategy(
        lambda model: is_tiny(model) and not is_quadratic(model),
        _prove_tiny,
        "branch and bound with a convex solve at each node, since the supports are few",
    ),
    Strategy(
        has_determinant,
        search_determinant,
        "a swap search with low-rank updates of the determinant, and Newton's method",
    ),
    Strategy(
        has_outliers,
        search_outliers,
        "least trimmed squares from random starts, since each counted entry shifts one residual",
    ),
    Strategy(
        has_scenarios,
        search_scenarios,
        "dropping the constraints with the largest dual values, since violations are counted",
    ),
    Strategy(
        has_factors,
        search_factors,
        "a swap search from the rounded perspective relaxation, which uses the factor model",
    ),
    Strategy(
        has_losses,
        search_losses,
        "a swap search that fits each support by Newton's method, and ranks swaps by the Hessian",
    ),
    Strategy(
        is_grouped,
        search_groups,
        "a swap search that exchanges whole groups",
    ),
    Strategy(has_wide_limit, search_in_batches, _IN_BATCHES),
    Strategy(
        suits_highs,
        search_with_highs,
        "HiGHS on the model as a mixed-integer program, whole or near the best point",
    ),
    Strategy(
        is_quadratic,
        search_quadratic,
        "a swap search from a greedy start, which solves each support by updating the last",
    ),
    Strategy(suits_batches, search_in_batches, _IN_BATCHES),
    Strategy(
        lambda model: fits_tableau(model) and not is_curved(model),
        search_uncurved,
        "a swap search from the relaxation, which solves each support by updating the last",
    ),
    Strategy(
        lambda model: not fits_tableau(model),
        search_general,
        "a swap search on a quadratic approximation, judged by the convex solver",
    ),
    Strategy(lambda model: True, round_relaxation, "rounding of the relaxation"),
)


def serving(model: Model) -> Iterator[Strategy]:
    """The rows that apply to the model, in order. There is always one."""
    return (row for row in STRATEGIES if row.applies(model))


def follow(run: Run) -> None:
    """Run the first row that applies and does not hand on."""
    for strategy in serving(run.model):
        run.log.line(f"Search: {strategy.description}.")
        try:
            strategy.run(run)
        except Unsuited as reason:
            if run.finished:
                return
            run.log.line(f"Trying the next engine, as {reason}.")
        else:
            return
