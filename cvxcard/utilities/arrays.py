"""The array types that the package passes around, and two conversions."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def dense(matrix: Any) -> Any:
    if type(matrix) is np.ndarray:  # SciPy's test is slow
        return matrix
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def padded(values: Floats, size: int) -> Floats:
    """A copy of this length: cut short, or filled up with zeros."""
    return np.concatenate([values[:size], np.zeros(max(size - len(values), 0))])
