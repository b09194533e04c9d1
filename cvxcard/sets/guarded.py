"""How a solve calls a set's projection, which may be the user's own code."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxcard.errors import ModelError
from cvxcard.sets.base import Set
from cvxcard.utilities.arrays import Floats, Ints


def projection(the_set: Set, x: Floats) -> Floats:
    """The set's projection of x, checked for its shape and for NaN."""
    nearest = the_set.project(x.copy())
    if np.shape(nearest) != x.shape or np.asarray(nearest).dtype.kind not in "fiub":
        fault = f"must return an array of real numbers with the shape {x.shape} of its argument"
    elif not np.isfinite(nearest).all() and np.abs(x).max() < 1e100:
        fault = "returned NaN or infinity"
    else:
        return np.asarray(nearest, dtype=float)
    raise ModelError(
        f"{type(the_set).__name__}.project {fault}. "
        f"cvxcard.sets.check(your_set, {x.shape}) tests a projection."
    )


def project_each(sets: Sequence[tuple[Ints, Set]], values: Floats) -> Floats:
    """Project each set's part of `values`, which holds the parts end to end."""
    ends = np.cumsum([columns.size for columns, _ in sets])
    return np.concatenate(
        [
            projection(the_set, part.reshape(columns.shape)).ravel()
            for (columns, the_set), part in zip(sets, np.split(values, ends[:-1]), strict=True)
        ]
    )
