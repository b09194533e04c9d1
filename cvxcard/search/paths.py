"""What the search needs from a path, and which of the two suits a model."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from cvxcard.arrays import Ints
from cvxcard.model.model import Model
from cvxcard.search.system import eliminated
from cvxcard.search.tableau import Tableau
from cvxcard.search.walk import Visit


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


def is_curved(model: Model) -> bool:
    """Whether a fair share of the user's variables have curvature in the cost."""
    curved = model.program.hessian.diagonal[: model.lifted.start] > 0
    return bool(model.rules.size and curved.mean() >= 0.25)


def carried(model: Model) -> int:
    """How many rows and uncounted columns the tableau would carry at every step."""
    program, rules = model.program, model.rules
    return program.size + len(program.row_lower) - rules.size - len(eliminated(program, rules))


def is_tuned(model: Model) -> bool:
    # Without curvature the general path's model is rough, so the tableau pays for longer.
    return not model.program.cones and carried(model) <= (350 if is_curved(model) else 1100)
