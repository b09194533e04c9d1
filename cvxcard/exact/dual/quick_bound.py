"""The perspective bound that `auto` reports: a few steps from the best point's multipliers."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.exact.dual.bounder import Bounder, Care
from cvxcard.exact.dual.separation import has_lagrangian, written_splits
from cvxcard.exact.nodes.region import whole_region
from cvxcard.model.model import Model
from cvxcard.running.run import Run
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import dense

# About the time of a search. A weak diagonal needs a larger working set, and gives little for it.
_PASSES, _ROUNDS, _STEPS, _LARGEST = 8, 3, 40, 300
_STRONG = 0.08  # of the curvature; with a smaller diagonal the gap stays wide
_SAMPLE = 20  # columns, enough to tell
_RIDGE = 0.5  # as at the root of a tree
_ACCURACY = 0.1  # of the gap that is left


def bound_by_perspective(run: Run) -> None:
    """Raise the bound where the cost or a cap has a diagonal that the user wrote apart."""
    model, rules = run.model, run.model.rules
    if run.finished or run.best is None or not model.provable:
        return
    if not (model.program.cones or model.program.hessian.separable[rules.columns].any()):
        return
    if model.structure is None or not _is_promising(run.best, model) or not has_lagrangian(model):
        return
    run.check_time()
    bounder, effort = Bounder(run, written_splits(model.structure)), run.options.effort
    if bounder.is_useful and (region := whole_region(run.model).narrowed()) is not None:
        passes, steps = math.ceil(_PASSES * effort), math.ceil(_STEPS * effort)
        care = Care(passes, _ROUNDS, steps, _LARGEST * math.ceil(effort**0.5), _RIDGE, _ACCURACY)
        choices = bounder.separation.choices(region)
        run.raise_bound(bounder.bound(choices, bounder.first_iterate(choices, care), care)[0].value)


@np.errstate(all="ignore")  # the point may lie on the edge of a logarithm's domain
def _is_promising(best: Point, model: Model) -> bool:
    """Whether the diagonal counts beside the other curvature, on the best point's columns."""
    assert model.structure is not None
    program, losses, hinges = (
        model.structure.program,
        model.structure.losses,
        model.structure.hinges,
    )
    if hinges:  # they take many more steps
        return False
    rules, z = model.rules, best.solution.z
    used = rules.columns[best.support > 0] if best.support.any() else rules.columns
    used, curvature = used[:_SAMPLE], program.hessian.diagonal.copy()
    for loss in losses:
        at = np.flatnonzero(np.isin(loss.columns, used))
        weights = loss.weights * loss.curve.curvature(loss.residuals(z))
        curvature[loss.columns[at]] += weights @ dense(loss.matrix[:, at]) ** 2
    parts = [(cap.hessian.separable, cap.hessian.diagonal) for cap in model.structure.caps]
    parts.append((program.hessian.separable, curvature))
    return any(np.mean(own[used] > _STRONG * whole[used]) >= 0.5 for own, whole in parts)
