"""A log-determinant in the cost, kept as that."""

from __future__ import annotations

from typing import Any, NamedTuple

from cvxcard.utilities.arrays import Floats


class Determinant(NamedTuple):
    """-`weight` * log det(`offset` + `matrix` @ z), a symmetric matrix that is flattened here."""

    matrix: Any  # CSR, on the user's variables
    offset: Floats  # square
    weight: float  # positive
