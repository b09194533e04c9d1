"""The search: walks from the first starts, then from kicks, until the walks agree."""

from __future__ import annotations

import math
from random import Random

from cvxcard.arrays import Ints
from cvxcard.run import Run
from cvxcard.search.kicks import kick
from cvxcard.search.paths import Path, Score
from cvxcard.search.walk import Start, walk

P = dict(pat=40, patk=4, strength=0.7, temp=0.05, agree=6, gpat=8)


class Search:
    def __init__(self, run: Run, path: Path, budget: float) -> None:
        self._run, self._path, self._budget = run, path, budget
        self._random = Random(int(run.rng.integers(2**32)))
        self._best = Score()
        self._current: tuple[Score, Ints] | None = None
        self._agreeing = self._walks = self._found_at = 0

    def explore(self, start: Start, patience: int | None = None) -> None:
        """Walk from a start, and let its best support compete."""
        run, path = self._run, self._path
        if patience is None:
            patience = self._patience(start)
        visits = walk(path.tableau, start, self._random, patience, path.kept, self._must_stop)
        self._walks += 1
        if (found := path.judge(visits)) is None:
            return
        score = found[0]
        if score.violation == self._best.violation and math.isclose(
            score.cost, self._best.cost, rel_tol=1e-8, abs_tol=1e-9
        ):
            self._agreeing += 1
        elif score < self._best:
            self._best, self._agreeing, self._found_at = score, 0, self._walks
        if self._current is None or self._accepts(score, self._current[0]):
            self._current = found
        run.record_best()
        run.check_time(grace=True)

    def restart_until_agreed(self) -> None:
        run, rules = self._run, self._run.model.rules
        while not run.finished and self._path.work < self._budget and self._current is not None:
            if self._agreeing >= P["agree"] * run.options.effort and run.best is not None:
                return
            self.explore(kick(rules, self._current[1], self._random, P["strength"]))

    def _patience(self, start: Start) -> int:
        if self._run.model.rules.has_groups:
            return 2
        if self._path.kept > 3:
            return P["gpat"]
        return min(P["pat"], 5 + P["patk"] * (int((start.support > 0).sum()) + len(start.barred)))

    def _accepts(self, score: Score, current: Score) -> bool:
        """Better supports always; slightly worse ones now and then, to get out of a valley."""
        run = self._run
        if score <= current or score.violation or run.best is None:
            return score <= current
        size = abs(run.cost) * run.model.program.scaling.cost
        return score.cost - current.cost < P["temp"] * size * self._random.expovariate(1)

    def _must_stop(self) -> bool:
        # The first walk is never cut short by the budget: it builds the first support.
        return self._run.seconds_left() <= 0 or (
            self._walks > 0 and self._path.work >= self._budget
        )
