"""The two ways in which the search learns what a support is worth.

On the tuned path the tableau is the problem itself. On the general path it is a quadratic model
around the best support so far, and the convex solver judges what it proposes.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from cvxcard.arrays import Ints
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.run import Run
from cvxcard.search.elastic import elastic
from cvxcard.search.surrogate import surrogate
from cvxcard.search.system import eliminated
from cvxcard.search.tableau import Tableau
from cvxcard.search.walk import Visit
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.solution import Solution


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


class TunedPath:
    kept, patience = 3, 40

    def __init__(self, run: Run, slots: Ints | None = None) -> None:
        """With `slots`, supports cover only those counted columns, and the others stay at rest."""
        self._run, self._slots = run, slots
        program, rules = run.model.program, run.model.rules
        if slots is not None:
            lower, upper = rules.bounds(rules.rest(), program.lower, program.upper)
            rules = rules.restricted(slots)
            lower[rules.columns], upper[rules.columns] = -np.inf, np.inf
            program = replace(program, lower=lower, upper=upper, units=program.scaling)
        self.tableau = Tableau(program, rules, run.check_time)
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
            if cost >= self._best - 1e-10:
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


class GeneralPath:
    kept, patience = 6, 8

    def __init__(self, run: Run, around: Solution) -> None:
        self._run = run
        self._scores: dict[bytes, Score] = {}
        self._best = Score()
        self._neighbours: list[Ints] = []
        self._work = 0.0
        self.tableau = self._model_of(run.model.program, around)

    @cached_property
    def _elastic(self) -> ConvexSolver:
        return self._run.solver_for(elastic(self._run.model.program))

    @property
    def work(self) -> float:
        return self._work + self.tableau.work + self._run.solver.work

    def whole(self, support: Ints) -> Ints:
        return support

    def judge(self, visits: list[Visit]) -> Judged | None:
        # The model is best near its centre, so the centre's neighbours take turns as well.
        near = [self._neighbours.pop() for _ in range(min(self.kept, len(self._neighbours)))]
        judged, centre = [], None
        for support in [*(visit.support for visit in visits), *near]:
            key = support.tobytes()
            if key not in self._scores:
                self._run.check_time(grace=True)
                self._scores[key], solution = self._score(support)
                if self._scores[key] < self._best:
                    self._best, centre = self._scores[key], (support, solution)
            judged.append(Judged(self._scores[key], support))
        if centre is None:
            return min(judged[: len(visits)], key=lambda item: item.score, default=None)
        program = self._elastic.program if self._best.violation else self._run.model.program
        self._work += self.tableau.work
        self.tableau = self._model_of(program, centre[1])
        self._neighbours = self.tableau.neighbours()[::-1] if self.tableau.jump(centre[0]) else []
        return Judged(self._best, centre[0])

    def _score(self, support: Ints) -> tuple[Score, Solution]:
        run = self._run
        program, rules = run.model.program, run.model.rules
        point = run.offer(support)
        if point.solution.status == "failed":  # a fresh solver may fare better
            point = run.offer(support)
        solution = point.solution
        if solution.solved:
            return Score(0.0, point.cost * program.scaling.cost), solution
        if run.best is None:
            widened, before = self._elastic.program, self._elastic.work
            solution = self._elastic.solve(*rules.bounds(support, widened.lower, widened.upper))
            self._work += self._elastic.work - before
            if solution.solved:
                return Score(max(solution.value, 1e-300), 0.0), solution
        return Score(), solution

    def _model_of(self, program: Program, around: Solution) -> Tableau:
        rules = self._run.model.rules
        self._work += 2500
        return Tableau(surrogate(program, rules, around), rules, self._run.check_time)
