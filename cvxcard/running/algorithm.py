"""What every algorithm provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from cvxcard.model.model import Model
from cvxcard.model.rounding import nearest_support, widened
from cvxcard.running.run import Run
from cvxcard.subproblems.support import Point
from cvxcard.utilities.arrays import padded


class Repaired(Point):
    """A point that the repair step found, after the method's own support had none."""


class Algorithm(ABC):
    """An algorithm with its settings. Pass one as `algorithm=`."""

    name: ClassVar[str]
    _keeps_sets: ClassVar[bool] = False  # True: project onto a set even if it has a CVXPY form

    @abstractmethod
    def _obstacle(self, model: Model) -> str | None:
        """Why the algorithm does not apply, to follow "it does not apply: "; None if it does."""

    @abstractmethod
    def _describe(self, model: Model) -> str:
        """The subproblem that it would solve, in a sentence or two."""

    @abstractmethod
    def _run(self, run: Run) -> None:
        """Record iterates and offer supports. `Stop` or Ctrl-C may end it at any point."""

    def _salvage(self, run: Run) -> None:
        """After an early end: make a point of the last iterate."""
        if run.iterate is not None:
            rules, z = run.model.rules, padded(run.iterate, run.model.program.size)
            run.offer(widened(rules, nearest_support(rules, z)), whole=z)
