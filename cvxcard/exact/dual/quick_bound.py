"""The perspective bound that `auto` reports: a few steps from the best point's multipliers."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.exact.dual.bounder import Bounder, Care
from cvxcard.exact.dual.separation import has_lagrangian, written_splits
from cvxcard.exact.region import Region
from cvxcard.running.run import Run

# About the time of a search. A weak diagonal needs a larger working set, and gives little for it.
_PASSES, _ROUNDS, _STEPS, _LARGEST = 4, 3, 20, 300
_ACCURACY = 0.1  # of the gap that is left


def bound_by_perspective(run: Run) -> None:
    """Raise the bound where the cost or a cap has a diagonal that the user wrote apart."""
    model, rules = run.model, run.model.rules
    if run.finished or run.best is None or not model.provable:
        return
    if not (model.program.cones or model.program.hessian.separable[rules.columns].any()):
        return
    if not has_lagrangian(model) or model.structure is None:
        return
    splits, effort = written_splits(model.structure), run.options.effort
    if not any(split.diagonal[rules.columns].any() for split in splits):
        return
    run.check_time()
    bounder = Bounder(run, splits)
    if bounder.is_useful and (region := whole_region(run).narrowed()) is not None:
        passes, steps = math.ceil(_PASSES * effort), math.ceil(_STEPS * effort)
        care = Care(passes, _ROUNDS, steps, _LARGEST * math.ceil(effort**0.5), _ACCURACY)
        choices = bounder.separation.choices(region)
        run.raise_bound(bounder.bound(choices, bounder.first_iterate(choices), care)[0].value)


def whole_region(run: Run) -> Region:
    rules, program = run.model.rules, run.model.program
    return Region(
        rules, rules.present, np.zeros(len(rules.prices), bool), program.lower, program.upper
    )
