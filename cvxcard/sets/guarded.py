"""How a solve calls a set's projection and hooks, which may be the user's own code."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import islice

import cvxpy as cp
import numpy as np

from cvxcard.errors import ModelError
from cvxcard.sets.base import Set
from cvxcard.utilities.arrays import Floats, Ints

_HUGE = 1e100  # beyond this a sound projection may overflow, through no fault of its own


def projection(the_set: Set, x: Floats) -> Floats:
    """The set's projection of x, checked for its shape and for NaN."""
    nearest = np.asarray(the_set.project(x.copy()))
    if nearest.shape != x.shape or nearest.dtype.kind not in "fiub":
        fault = f"must return an array of real numbers with the shape {x.shape} of its argument"
    elif not math.isfinite(np.vdot(nearest, nearest)) and np.abs(x).max() < _HUGE:
        fault = "returned NaN or infinity"
    else:
        return nearest.astype(float, copy=False)
    raise _faulty(the_set, f"project {fault}", x.shape)


def project_each(sets: Sequence[tuple[Ints, Set]], values: Floats) -> Floats:
    """Project each set's part of `values`, which holds the parts end to end."""
    nearest, first = np.empty(len(values)), 0
    for columns, the_set in sets:
        span = slice(first, first := first + columns.size)
        nearest[span] = projection(the_set, values[span].reshape(columns.shape)).ravel()
    return nearest


def listed_neighbours(the_set: Set, point: Floats, most: int) -> Floats | None:
    """The first `most` of the set's own neighbours, each flattened to a row; None without any."""
    if (given := the_set.neighbours(point.copy())) is None:
        return None
    found = [np.array(p) for p in islice(given, most)] if isinstance(given, Iterable) else None
    if found is None or any(p.shape != point.shape or p.dtype.kind not in "fiub" for p in found):
        fault = f"must return or yield arrays with the shape {point.shape} of its argument"
    elif np.isfinite(rows := np.array(found, dtype=float).reshape(len(found), point.size)).all():
        return rows
    else:
        fault = "returned NaN or infinity"
    raise _faulty(the_set, f"neighbours {fault}", point.shape)


class Hull(Set):
    """The convex set that a set's `hull` describes. It has a CVXPY form and no projection."""

    convex = True

    def __init__(self, inner: Set) -> None:
        self._inner = inner

    def project(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def constraints(self, x: cp.Expression) -> list[cp.Constraint] | None:
        form = self._inner.hull(x)
        if form is not None and not is_dcp_list(form):
            raise _faulty(self._inner, "hull must return a list of DCP constraints", x.shape)
        return form or None


def is_dcp_list(form: object) -> bool:
    return isinstance(form, list | tuple) and all(
        isinstance(item, cp.Constraint) and item.is_dcp() for item in form
    )


def _faulty(the_set: Set, fault: str, shape: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"{type(the_set).__name__}.{fault}. cvxcard.sets.check(your_set, {shape}) tests a set."
    )
