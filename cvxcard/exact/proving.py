"""The last stage of a solve: the bound at the root, and the tree."""

from __future__ import annotations

import math
from collections.abc import Callable

from cvxcard.exact.dual.dual_tree import prove_by_duals
from cvxcard.exact.dual.quick_bound import bound_by_perspective
from cvxcard.exact.dual.separation import has_lagrangian
from cvxcard.exact.mip import solve_as_mip
from cvxcard.exact.quadratic.proof import is_small_quadratic, prove_quadratic, suits_compiled_tree
from cvxcard.exact.quadratic.subsets import is_best_subset
from cvxcard.exact.settle import settle
from cvxcard.model.model import Model
from cvxcard.running.run import Run, Unsuited
from cvxcard.subproblems.mip_solvers import suitable_solvers

_PROOFS: tuple[tuple[Callable[[Model], bool], Callable[[Run], None], str], ...] = (
    (
        lambda model: is_small_quadratic(model) and is_best_subset(model),
        prove_quadratic,
        "branch and bound for best subsets (leaps and bounds), from the search's answer",
    ),
    (
        is_small_quadratic,
        prove_quadratic,
        "branch and bound from the search's answer, where each node is a perspective "
        "relaxation, solved by a compiled active-set method",
    ),
    (
        has_lagrangian,
        prove_by_duals,
        "branch and bound from the search's answer, where each node has a perspective bound "
        "from Newton's method on a working set",
    ),
    (
        suits_compiled_tree,
        prove_quadratic,
        "branch and bound from the search's answer, where each node is a convex relaxation, "
        "solved by a compiled active-set method",
    ),
    (
        lambda model: bool(suitable_solvers(model.program, None)),
        solve_as_mip,
        "the model as a mixed-integer program (MIP), by the best MIP solver that is installed",
    ),
    (
        lambda model: True,
        solve_as_mip,
        "branch and bound with a convex solve at each node, as no MIP solver suits",
    ),
)


def root_bound(run: Run) -> None:
    """Raise the bound cheaply. It may be called again once there is a better point."""
    if run.perspective is None:  # else the search has started from this bound
        bound_by_perspective(run)


def prove(run: Run, work: float) -> None:
    """Search the tree, for about this much counted work. It may also find better points."""
    settle(run)
    run.record_best()
    for applies, proof, description in _PROOFS if work == math.inf else ():
        if not run.finished and applies(run.model):
            run.log.line(f"Proof: {description}.")
            try:
                return proof(run)
            except Unsuited as reason:
                run.log.line(f"Trying the next proof, as {reason}.")


def describe_proof(model: Model) -> str:
    return next(description for applies, _, description in _PROOFS if applies(model))
