"""What a convex solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cvxcard.utilities.arrays import Floats

Outcome: TypeAlias = Literal["solved", "infeasible", "unbounded", "failed"]


def _nothing() -> Floats:
    return np.zeros(0)


class Guess(NamedTuple):
    """Roughly a solution: enough to tell which bounds and rows bind."""

    z: Floats
    row_duals: Floats
    reduced: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """In the program's own units. `infeasible` and `unbounded` are proven; `failed` says nothing,
    though it may hold the point at which time ran out.

    The cost's gradient equals rows' row_duals + cone_rows' cone_duals + reduced, so a dual is
    positive at a lower bound and negative at an upper one.
    """

    status: Outcome
    value: float = np.inf
    bound: float = -np.inf  # on the program's optimum, however inexact the solve was
    z: Floats = field(default_factory=_nothing)
    row_duals: Floats = field(default_factory=_nothing)
    cone_duals: Floats = field(default_factory=_nothing)
    reduced: Floats = field(default_factory=_nothing)

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    @property
    def guess(self) -> Guess:
        return Guess(self.z, self.row_duals, self.reduced)


INFEASIBLE = Solution("infeasible", bound=np.inf)
UNBOUNDED = Solution("unbounded", value=-np.inf)
FAILED = Solution("failed")
