"""Tests that a user's matrix is positive semidefinite, up to the rounding that it shows.

CVXPY's own test rejects valid singular covariances, and `psd_wrap` tests nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvxcard.utilities.arrays import Floats, dense

# Of a diagonal entry, for each column: what data in double or in single precision may be off by.
_DOUBLE_ROUNDING = 1e-11
_SINGLE_ROUNDING = 2e-7
_LARGEST_EXCUSE = 0.2  # of the mean diagonal entry: a larger defect is not put down to rounding


def deficit(matrix: Any, sign: float) -> Floats | None:
    """A diagonal that makes `sign * matrix` positive semidefinite; None if it is indefinite.

    The diagonal is zero for a matrix that is semidefinite to double precision.
    """
    diagonal = sign * matrix.diagonal()
    size = len(diagonal)
    if diagonal.min() < 0:
        return None
    sizes = np.where(diagonal > 0, diagonal, max(diagonal.max(), 1e-280) * 1e-9)
    if is_definite(matrix, _DOUBLE_ROUNDING * size * sizes, sign):
        return np.zeros(size)
    # Independent errors of size e move the eigenvalues by up to about e * sqrt(size).
    decimal = min(_decimal_step(matrix) * np.sqrt(size), _LARGEST_EXCUSE * diagonal.mean())
    allowance = _SINGLE_ROUNDING * size * sizes + decimal
    return allowance if is_definite(matrix, allowance, sign) else None


def is_definite(matrix: Any, shift: Floats, sign: float = 1.0) -> bool:
    """Whether `sign * matrix + diag(shift)` has a Cholesky factor."""
    if sp.issparse(matrix):
        shifted = sp.csc_matrix(sign * matrix + sp.diags_array(shift))
        try:
            factor = splu(
                shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return False
        return bool(np.all(factor.U.diagonal() > 0) and np.all(factor.perm_r == factor.perm_c))
    shifted = np.multiply(matrix, sign, order="C")
    shifted.flat[:: len(shift) + 1] += shift
    return bool(lapack.dpotrf(shifted.T, lower=1, overwrite_a=1, clean=0)[1] == 0)


def square_root(matrix: Any) -> Floats:
    """F with F'F equal to a symmetric matrix less its negative eigenvalues; F has full row rank."""
    matrix = dense(matrix)
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    correlation = matrix / sizes / sizes[:, None]
    upper, failed = lapack.dpotrf(correlation)
    if not failed and upper.diagonal().min() > 1e-5:
        return upper * sizes
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-14 * len(values) * max(values[-1], 0.0)
    if not kept.any():
        return np.zeros((1, len(values)))
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sizes


def _decimal_step(matrix: Any) -> float:
    """10^-d if every entry has d decimals, for d from 5 to 12; otherwise zero."""
    entries = matrix.data if sp.issparse(matrix) else np.ravel(matrix[:50])
    for decimals in range(5, 13):
        steps = entries * 10.0**decimals
        if np.rint(steps).any() and np.all(np.abs(steps - np.rint(steps)) < 1e-3):
            return 10.0**-decimals
    return 0.0
