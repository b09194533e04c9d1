"""The scales of a model, from which default penalties and tolerances derive."""

from __future__ import annotations

import numpy as np

from cvxcard.model.model import Model
from cvxcard.utilities.arrays import Floats, Ints

_LEAST_SHARE = 1e-3  # of the typical size: it stands in for the entries of a start that is zero


def ruled_columns(model: Model) -> Ints:
    """The counted columns and then each set's. A column may come more than once."""
    return np.concatenate([model.rules.columns, *(m.columns.ravel() for m in model.sets)])


def typical_size(model: Model) -> float:
    """About the size of a large entry: the budget, in a portfolio."""
    return float(np.median(model.program.scaling.columns[ruled_columns(model)]))


def at_least_small(model: Model, size: float) -> float:
    """A size taken from a point, kept away from zero so that one can divide by it."""
    return max(float(size), _LEAST_SHARE * typical_size(model))


def typical_curvature(model: Model) -> float:
    """The mean of Q's diagonal, or what stands in for it in a cost that has none."""
    program, prices = model.program, model.rules.prices
    diagonal = program.hessian.diagonal[ruled_columns(model)]
    if diagonal.all() and model.smooth is None:
        return float(diagonal.mean())
    if prices.any() and program.is_costless:
        return float(np.abs(prices).max()) / typical_size(model) ** 2
    return 1 / (program.scaling.cost * typical_size(model) ** 2)


def relative_change(old: Floats, new: Floats) -> float:
    size = max(np.abs(old).max(initial=0.0), np.abs(new).max(initial=0.0))
    return float(np.abs(new - old).max(initial=0.0) / size) if size else 0.0
