"""Walks on the model's own tableau: a quadratic cost with linear constraints needs no other."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvxcard.running.run import Run
from cvxcard.search.tableau.tableau import Tableau
from cvxcard.search.walks.paths import Judged, Score
from cvxcard.search.walks.walk import TIE, Visit
from cvxcard.utilities.arrays import Ints


class TableauPath:
    kept = 3  # costs here are exact, so the runners-up matter only if the best is infeasible
    patience = 40  # steps; after these a kick is more likely to help than further ones
    votes = 6  # enough that the small benchmark cases all end at their proven optima

    def __init__(self, run: Run, slots: Ints | None = None, kind: type[Tableau] = Tableau) -> None:
        """With `slots`, supports cover only those counted columns, and the others stay at rest."""
        self._run, self._slots = run, slots
        program, rules = run.model.program, run.model.rules
        if slots is not None:
            lower, upper = rules.bounds(rules.rest(), program.lower, program.upper)
            rules = rules.restricted(slots)
            lower[rules.columns], upper[rules.columns] = -np.inf, np.inf
            program = replace(program, lower=lower, upper=upper, units=program.scaling)
        self.tableau = kind(program, rules, run.check_time, run.deadline)
        self._best = math.inf
        self._refuted: set[bytes] = set()

    @property
    def work(self) -> float:
        return self.tableau.work + self._run.solver.work

    def whole(self, support: Ints) -> Ints:
        if self._slots is None:
            return support
        whole = self._run.model.rules.rest()
        whole[self._slots] = support
        return whole

    def judge(self, visits: list[Visit]) -> Judged | None:
        for cost, support in visits:
            if support.tobytes() in self._refuted:
                continue
            if cost >= self._best - TIE:
                return Judged(Score(0.0, cost), support)
            # Afresh, in case rounding errors have flattered it.
            solved = self.tableau.jump(support)
            if solved and self.tableau.is_infeasible:
                break
            point = self._run.offer(self.whole(support), self.tableau.guess() if solved else None)
            if point.solution.solved:
                cost = self.tableau.cost() if solved else self._best
                self._best = min(self._best, cost)
                return Judged(Score(0.0, cost), support)
            self._refuted.add(support.tobytes())  # infeasible by less than the springs show
        return Judged(Score(1.0, visits[0].cost), visits[0].support) if visits else None
