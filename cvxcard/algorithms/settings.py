"""Checks on an algorithm's settings."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from cvxcard.errors import ModelError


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
