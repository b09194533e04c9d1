"""The search: walks from the first starts, then from kicks, until the walks agree."""

from __future__ import annotations

import math
from random import Random

import numpy as np

from cvxcard.running.run import Run
from cvxcard.search.walks.budget import is_intricate
from cvxcard.search.walks.kicks import kick
from cvxcard.search.walks.paths import Judged, Path, Score
from cvxcard.search.walks.walk import Start, Visit, walk
from cvxcard.utilities.arrays import Ints

_TEMPERATURE = 0.05  # of the cost: how much worse a support may be, typically, to be kicked next
_FIRST_WALK = 1e6  # units of work beyond the budget, since without that walk there is no point
_LEAST_PATIENCE, _PATIENCE_FOR_AN_ENTRY = 5, 4  # steps: a small support has few ways out
_PATIENCE_IF_INTRICATE = 15  # such rules wall a walk in, so that kicks pay sooner
_PATIENCE_WITH_GROUPS = 2  # uphill steps would only shuffle entries within the open groups
_SHARE_IF_INTRICATE = 1.5  # of the usual votes, since such rules give more local optima
_VOTES_FOR_A_LATE_WALK = 0.5  # the later the best turned up, the more there may be still to find
_BETTER = 1e-9  # of the cost; a smaller gain is rounding
_SHARE_IN_A_SWEEP = 0.4  # of the usual votes, since neighbours check each other


class Search:
    def __init__(
        self, run: Run, path: Path, budget: float, first_walk: float = _FIRST_WALK
    ) -> None:
        self._run, self._path, self._budget, self._first_walk = run, path, budget, first_walk
        self._random = Random(int(run.rng.integers(2**32)))
        self._is_intricate = is_intricate(run.model.rules)
        self._best: Judged | None = None
        self._current: Judged | None = None
        self._votes = self._walks = self._found_at = 0

    @property
    def is_overwhelmed(self) -> bool:
        """Whether the work so far shows a support too large to build one entry at a time."""
        return self._path.work > self._first_walk + 2 * self._budget

    def explore(self, start: Start, patience: int | None = None) -> None:
        """Walk from a start, and let its best support compete."""
        run, path = self._run, self._path
        patience = self._patience(start) if patience is None else patience
        visits: list[Visit] = []
        try:
            walk(path.tableau, start, self._random, patience, visits, path.kept, self._must_stop)
        except KeyboardInterrupt:
            run.grant_last_solve()
            for visit in visits[:1]:
                run.offer(path.whole(visit.support))
            raise
        self._walks += 1
        if (found := path.judge(visits)) is not None:
            self._rank(found)
        run.record_best()
        run.check_time(grace=True)

    def restart_until_agreed(self, in_sweep: bool) -> None:
        """Kick until enough walks have come back to the best support."""
        run, rules = self._run, self._path.tableau.rules
        share = _SHARE_IN_A_SWEEP if in_sweep else 1.0
        share *= run.options.effort * (_SHARE_IF_INTRICATE if self._is_intricate else 1)
        while not run.finished and self._path.work < self._budget and self._current is not None:
            needed = share * (self._path.votes + _VOTES_FOR_A_LATE_WALK * self._found_at)
            if run.best is not None and self._votes >= needed:
                return
            turn = self._walks - self._found_at
            self.explore(kick(rules, self._current.support, self._random, turn))

    def is_best(self, support: Ints) -> bool:
        return self._best is not None and np.array_equal(support, self._best.support)

    def _rank(self, found: Judged) -> None:
        run = self._run
        size = abs(run.cost) * self._path.tableau.worth if run.best else 0.0
        violation, cost = found.score
        if self.is_best(found.support):
            self._votes += 1
        elif self._best is None or Score(violation, cost + _BETTER * size) < self._best.score:
            self._best, self._votes, self._found_at = found, 0, self._walks
        # A slightly worse support is kicked next now and then, to get out of a valley.
        leniency = _TEMPERATURE * size * self._random.expovariate(1)
        if self._current is None or Score(violation, cost - leniency) <= self._current.score:
            self._current = found

    def _patience(self, start: Start) -> int:
        if self._run.model.rules.has_groups:
            return _PATIENCE_WITH_GROUPS
        entries = int(np.count_nonzero(start.support)) + len(start.barred)
        most = _PATIENCE_IF_INTRICATE if self._is_intricate else math.inf
        return int(
            min(most, self._path.patience, _LEAST_PATIENCE + _PATIENCE_FOR_AN_ENTRY * entries)
        )

    def _must_stop(self) -> bool:
        # The first walk builds the first support, and so may go well over the budget.
        spent = self._path.work >= self._budget if self._walks else self.is_overwhelmed
        return spent or self._run.seconds_left() <= 0
