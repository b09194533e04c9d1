"""The least-squares test problems of Zheng, Sun, Li and Sun (sections 4.3 and 4.4)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.datasets.sizes import whole
from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Floats


class Regression(NamedTuple):
    """`response` is `matrix @ truth` plus noise.

    Attributes:
        matrix: The features, observations x features.
        response: One value for each observation.
        truth: The coefficients that made the response.
    """

    matrix: Floats
    response: Floats
    truth: Floats


class Sensing(NamedTuple):
    """`response` is to be explained by a few columns of `matrix`.

    Attributes:
        matrix: The sensing matrix, measurements x unknowns.
        response: One value for each measurement.
    """

    matrix: Floats
    response: Floats


def subset_regression(n: int, k: int, *, rows: int | None = None, seed: int = 0) -> Regression:
    """A best subset problem with Gaussian features and standard normal noise.

    Args:
        n: The number of features.
        k: How many of them have a coefficient. It is uniform in [-1, 1].
        rows: The number of observations; `3 * n` by default.
        seed: One seed gives one problem.

    Returns:
        A `Regression`.
    """
    n, k = whole(n, "n"), whole(k, "k", 0)
    rows = 3 * n if rows is None else whole(rows, "rows")
    if k > n:
        raise ModelError(f"k is {k}, but there are only n = {n} features. Give k <= n.")
    rng = np.random.default_rng(whole(seed, "seed", 0))
    matrix, truth = rng.standard_normal((rows, n)), np.zeros(n)
    truth[rng.choice(n, k, replace=False)] = rng.uniform(-1, 1, k)
    return Regression(matrix, matrix @ truth + rng.standard_normal(rows), truth)


def compressed_sensing(
    rows: int, columns: int, *, orthonormal: bool = False, seed: int = 0
) -> Sensing:
    """A Gaussian matrix and a Gaussian response.

    Args:
        rows: The number of measurements.
        columns: The number of unknowns.
        orthonormal: Whether to make the rows orthonormal.
        seed: One seed gives one problem.

    Returns:
        A `Sensing`.
    """
    rows, columns = whole(rows, "rows"), whole(columns, "columns")
    if orthonormal and rows > columns:
        raise ModelError(f"{rows} rows of length {columns} cannot be orthonormal. Give fewer rows.")
    rng = np.random.default_rng(whole(seed, "seed", 0))
    matrix, response = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
    if orthonormal:
        matrix = np.ascontiguousarray(np.linalg.qr(matrix.T)[0].T)
    return Sensing(matrix, response)
