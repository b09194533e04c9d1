"""The data of a convex program, from which its scaling is chosen."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from cvxcard.model.hessian import Hessian
from cvxcard.model.implied import implied_bounds
from cvxcard.utilities.arrays import Floats, Ints


class Cone(NamedTuple):
    """`size` consecutive cone rows, in Clarabel's conventions."""

    kind: Literal["second_order", "semidefinite", "exponential", "power"]
    size: int
    exponents: tuple[float, ...] = ()  # of a power cone

    @property
    def side(self) -> int:
        """The order of a semidefinite cone's matrix."""
        return round((np.sqrt(8 * self.size + 1) - 1) / 2)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """minimise    z' hessian z / 2 + linear' z + constant
    subject to  lower <= z <= upper
                row_lower <= rows z <= row_upper
                cone_rows z + cone_offset in cones
    """

    hessian: Hessian
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats
    rows: Any  # CSR
    row_lower: Floats
    row_upper: Floats
    cone_rows: Any  # CSR
    cone_offset: Floats
    cones: tuple[Cone, ...] = ()
    # The columns that relax the user's booleans. Their coefficients may be big Ms.
    booleans: Ints = field(default_factory=lambda: np.zeros(0, np.int64), kw_only=True)

    @property
    def size(self) -> int:
        return len(self.linear)

    @cached_property
    def implied_bounds(self) -> tuple[Floats, Floats]:
        """Bounds on z that follow from the bounds and the linear rows."""
        return implied_bounds(self.rows, self.row_lower, self.row_upper, self.lower, self.upper)
