"""What every tree does between its nodes: report the bound, and heed the clock."""

from __future__ import annotations

import math

from cvxcard.running.run import Run

_NOTABLE = 0.9  # the history gets a step each time the gap shrinks to this share


class Progress:
    """Raises the run's bound, and keeps its history short."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._cost = self._gap = math.inf

    def report(self, bound: float) -> None:
        """Raises `Stop` if time is up or the callback asks for it."""
        run = self._run
        run.raise_bound(bound, certified=True)
        gap = run.cost - run.bound
        if run.best and (run.cost < self._cost or gap < _NOTABLE * self._gap or run.finished):
            self._cost, self._gap = run.cost, gap
            run.record_best()
        if not run.finished:
            run.check_time(grace=True)
