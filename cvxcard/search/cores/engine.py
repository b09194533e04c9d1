"""What the recentring search needs from an engine."""

from __future__ import annotations

from random import Random
from typing import NamedTuple, Protocol

import numpy as np

from cvxcard.model.rules import Rules
from cvxcard.search.cores.core import Core
from cvxcard.search.walks.paths import Score
from cvxcard.utilities.arrays import Floats, Ints

FEASIBLE = 1e-6  # the violation that a fit may leave, in rows whose terms are near one


class Fit(NamedTuple):
    """An engine's own solve on a support: accurate enough to rank it, not to return it."""

    score: Score  # the cost is the model's, with its prices
    support: Ints
    z: Floats
    multipliers: Floats  # in the engine's own order


class Habits(NamedTuple):
    """How an engine wants to be searched."""

    neighbours: int  # how many of the centre's neighbours are fitted at each step
    visits: int  # how many of a walk's supports
    patience: int  # the uphill steps of a walk
    kicks: int  # walks from kicks within each core
    votes: int  # the descents from kicks that must come back to the best point, at effort 1
    has_tight_bound: bool = False  # then the gap says how much there is still to gain


class Engine(Protocol):
    habits: Habits

    @property
    def work(self) -> float:
        """So far, at about one unit a microsecond."""

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        """None for one that is sure to cost more than the cutoff, or than another of these."""

    def core(self, centre: Fit, random: Random) -> Core: ...

    def offer(self, fit: Fit) -> None:
        """Solve its support exactly, for the run."""


def fit_at(rules: Rules, support: Ints, z: Floats, reached: Score, multipliers: Floats) -> Fit:
    """Entries that ended at rest leave the support. The cost `reached` lacks the prices."""
    leaner = np.where(rules.distances(z)[0] == 0, 0, support)
    support = leaner if rules.allows(leaner) else support
    violation = 0.0 if reached.violation <= FEASIBLE else reached.violation
    return Fit(Score(violation, reached.cost + rules.price(support)), support, z, multipliers)
