"""The search: walks from the first starts, then from kicks, until the walks agree."""

from __future__ import annotations

from random import Random

import numpy as np

from cvxcard.arrays import Ints
from cvxcard.run import Run
from cvxcard.search.kicks import kick
from cvxcard.search.paths import Path, Score
from cvxcard.search.walk import Start, Visit, walk

P = dict(pat=40, patk=4, strength=0.7, temp=0.05, agree=6, gpat=8, late=0.5, lp=0)


class Search:
    def __init__(self, run: Run, path: Path, budget: float) -> None:
        self._run, self._path, self._budget = run, path, budget
        self._random = Random(int(run.rng.integers(2**32)))
        self._best: tuple[Score, Ints] | None = None
        self._current: tuple[Score, Ints] | None = None
        self._agreeing = self._walks = self._found_at = 0

    def explore(self, start: Start, patience: int | None = None) -> None:
        """Walk from a start, and let its best support compete."""
        run, path = self._run, self._path
        if patience is None:
            patience = self._patience(start)
        visits: list[Visit] = []
        try:
            walk(path.tableau, start, self._random, patience, visits, path.kept, self._must_stop)
        except KeyboardInterrupt:
            run.grant_last_solve()
            for visit in visits[:1]:
                run.offer(visit.support)
            raise
        self._walks += 1
        if (found := path.judge(visits)) is None:
            return
        score = found[0]
        if self._best is not None and np.array_equal(found[1], self._best[1]):
            self._agreeing += 1
        elif self._best is None or score < self._best[0]._replace(
            cost=self._best[0].cost - 1e-9 * self._size()
        ):
            self._best, self._agreeing, self._found_at = found, 0, self._walks
        if self._current is None or self._accepts(score, self._current[0]):
            self._current = found
        run.record_best()
        run.check_time(grace=True)

    def restart_until_agreed(self) -> None:
        run, rules = self._run, self._run.model.rules
        while not run.finished and self._path.work < self._budget and self._current is not None:
            if (
                self._agreeing >= (P["agree"] + P["late"] * self._found_at) * run.options.effort
                and run.best is not None
            ):
                return
            self.explore(
                kick(
                    rules,
                    self._current[1],
                    self._random,
                    P["strength"],
                    self._walks - self._found_at,
                )
            )

    def confirms(self, support: Ints) -> bool:
        """Whether a support is still the best after one more kick."""
        if (
            self._run.best is None
            or self._best is None
            or not np.array_equal(support, self._best[1])
        ):
            return False
        self.explore(kick(self._run.model.rules, support, self._random, P["strength"], 1), 5)
        return np.array_equal(support, self._best[1])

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
        return score.cost - current.cost < P["temp"] * self._size() * self._random.expovariate(1)

    def _size(self) -> float:
        """The best cost's size, scaled."""
        run = self._run
        return abs(run.cost) * self._path.tableau.worth if run.best else 0.0

    def _must_stop(self) -> bool:
        # The first walk is never cut short by the budget: it builds the first support.
        return self._run.seconds_left() <= 0 or (
            self._walks > 0 and self._path.work >= self._budget
        )
