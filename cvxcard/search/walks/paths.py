"""What the walks need from an engine: a tableau to walk on, and a judge of what they find."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from cvxcard.search.tableau.tableau import Tableau
from cvxcard.search.walks.walk import Visit
from cvxcard.utilities.arrays import Ints


class Score(NamedTuple):
    """Lower is better: first in violation of the constraints, then in scaled cost."""

    violation: float = math.inf
    cost: float = math.inf


class Judged(NamedTuple):
    score: Score
    support: Ints


class Path(Protocol):
    tableau: Tableau
    kept: int  # how many of a walk's supports it wants to see
    patience: int  # the most steps that a walk goes on without gain
    votes: int  # how many walks must come back to the best support, at effort 1

    @property
    def work(self) -> float: ...

    def whole(self, support: Ints) -> Ints:
        """A support of the tableau, as one of the model."""

    def judge(self, visits: list[Visit]) -> Judged | None:
        """The best of a walk's supports. Any that may beat the run's point is offered to it."""
