"""What the local search needs from a fitter: quick solves on supports, and a model around one."""

from __future__ import annotations

from random import Random
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxcard.model.model import Model
from cvxcard.model.rules import Rules
from cvxcard.search import settings
from cvxcard.search.local.terms import Terms
from cvxcard.search.local.working_set import WorkingSet
from cvxcard.search.tabu.restarts import Score
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import LOW_ACCURACY


class Fit(NamedTuple):
    """A fitter's own solve on a support: accurate enough to rank it, not to return it."""

    score: Score  # the cost is the model's, with its prices
    support: Ints
    z: Floats
    multipliers: Any  # in the fitter's own form


def depth_for(terms: Terms) -> settings.Depth:
    structure = terms.structure
    if structure.hinges or len(terms.soft_rows) or len(terms.soft_bounds):
        return settings.NONSMOOTH
    if structure.has_cones or structure.nonlinear.any() or len(structure.breakpoints.at):
        return settings.WITH_MULTIPLIERS
    return settings.SMOOTH if structure.losses else settings.QUADRATIC


class Fitter(Protocol):
    depth: settings.Depth
    budget: float  # the work that a search with it may do, at effort 1

    @property
    def work(self) -> float:
        """So far, at about one unit a microsecond."""

    def starts(self) -> tuple[list[Ints], Fit]:
        """First supports, and a point near them. It raises the run's bound where that is cheap."""

    def fit(self, supports: list[Ints], near: Fit, cutoff: float) -> list[Fit | None]:
        """None for one that has not converged, or need not be fitted as another is cheaper."""

    def working_set(self, centre: Fit, random: Random) -> WorkingSet: ...

    def offer(self, fit: Fit) -> None:
        """Solve its support exactly, for the run."""


def cost_scale(model: Model, fit: Fit) -> float:
    """The size of the cost, against which tolerances are set."""
    usual = 1 / model.program.scaling.cost
    if fit.score.violation:
        return usual
    return max(model.objective.magnitude(fit.score.cost), 1e-3 * usual)


def fit_at(rules: Rules, support: Ints, z: Floats, reached: Score, multipliers: Any) -> Fit:
    """Entries that ended at zero leave the support. The cost `reached` lacks the prices."""
    leaner = np.where(rules.distances(z)[0] == 0, 0, support)
    support = leaner if rules.allows(leaner) else support
    violation = 0.0 if reached.violation <= LOW_ACCURACY else reached.violation
    return Fit(Score(violation, reached.cost + rules.price(support)), support, z, multipliers)
