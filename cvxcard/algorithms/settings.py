"""Checks on an algorithm's settings, and on whether a model suits it."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from cvxcard.errors import ModelError
from cvxcard.model.model import Model

# The atoms whose gradient exists wherever a method is likely to look.
_SMOOTH = (
    "entr exp geomean huber kldiv log log1p logdet logistic logsumexp matrixfrac pnorm power "
    "quadform quadoverlin relentr xexp"
)


def require_number(
    owner: object,
    *names: str,
    above: float = 0.0,
    below: float = math.inf,
    optional: bool = False,
    word: str | None = None,
) -> None:
    others = [word] * (word is not None) + [None] * optional
    for name in names:
        value: Any = getattr(owner, name)
        if isinstance(value, str | None) and value in others:
            continue
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not above < float(value) < below
        ):
            wanted = f"a number above {above:g}" + f" and below {below:g}" * (below < math.inf)
            _refuse(owner, name, " or ".join([wanted, *map(repr, others)]))


def require_count(owner: object, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
            _refuse(owner, name, "a whole number, 1 or more")


def require_choice(owner: object, name: str, *choices: object) -> None:
    value = getattr(owner, name)
    if np.ndim(value) or value not in choices:
        _refuse(owner, name, " or ".join(map(repr, choices)))


def _refuse(owner: object, name: str, wanted: str) -> None:
    value = getattr(owner, name)
    raise ModelError(f"{type(owner).__name__}'s {name} must be {wanted}, not {value!r}.")


def integer_obstacle(model: Model) -> str | None:
    if model.integer.any():
        return f"{model.name_of(int(np.argmax(model.integer)))} is a boolean or integer variable"
    return None


def set_obstacle(model: Model) -> str | None:
    """For the methods that hand every constraint to a solver."""
    for _, the_set in model.sets:
        lack = "has no CVXPY form (its `constraints` hook)" if the_set.convex else "is not convex"
        return f"its subproblems go to a convex solver, and {type(the_set).__name__} {lack}"
    return None


def surrogate_obstacle(model: Model) -> str | None:
    """For the methods that replace a count by a function that pushes entries toward zero."""
    rules = model.rules
    if rules.sizes.size.any():
        return "it only pushes entries toward zero, and cannot hold one at a minimum size"
    if np.any(rules.weights.data < 0) or np.any(rules.prices < 0):
        return "it only pushes entries toward zero, and a count here has a negative weight"
    return None


def gradient_obstacle(model: Model) -> str | None:
    for atom in model.smooth.atoms if model.smooth else ():
        if atom.lower().replace("_", "").removesuffix("approx") not in _SMOOTH.split():
            return f"it follows the cost's gradient, and {atom} is not smooth"
    return None
