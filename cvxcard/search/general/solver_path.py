"""Walks on a quadratic approximation, and the convex solver judges what they find."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import cached_property, partial

from cvxcard.model.program import Program
from cvxcard.model.solution import Solution
from cvxcard.running.run import Run
from cvxcard.search.general.elastic import elastic
from cvxcard.search.general.surrogate import surrogate
from cvxcard.search.tableau.tableau import Tableau
from cvxcard.search.walks.paths import Judged, Score
from cvxcard.search.walks.walk import Visit
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import Point, solve_on_support
from cvxcard.utilities.arrays import Ints
from cvxcard.utilities.threads import WORTH_A_THREAD, in_pair

_BATCH = 6  # supports judged after each walk, from the walk and from beside the centre
_REMODELLING = 2500  # units of work, for a new approximation and its tableau


class SolverPath:
    kept, patience, votes = 30, 12, 20  # walks on one model agree more readily

    def __init__(self, run: Run, around: Solution) -> None:
        self._run = run
        self._scores: dict[bytes, Score] = {}
        self._best = Score()
        self._neighbours: list[Ints] = []
        self._work, self._slow = 0.0, False
        self._second = run.solver_for(run.model.program)
        self.tableau = self._model_of(run.model.program, around)

    @cached_property
    def _elastic(self) -> ConvexSolver:
        return self._run.solver_for(elastic(self._run.model.program))

    @property
    def work(self) -> float:
        return self._work + self.tableau.work + self._run.solver.work + self._second.work

    def whole(self, support: Ints) -> Ints:
        return support

    def judge(self, visits: list[Visit]) -> Judged | None:
        # The model is best near its centre, so the centre's neighbours take turns as well.
        near = [self._neighbours.pop() for _ in range(min(_BATCH, len(self._neighbours)))]
        unseen = [v.support for v in visits if v.support.tobytes() not in self._scores][:_BATCH]
        supports = {support.tobytes(): support for support in [*unseen, *near]}
        fresh = [support for key, support in supports.items() if key not in self._scores]
        centre = None
        for support, point in zip(fresh, self._solved(fresh), strict=True):
            score, solution = self._score(support, point)
            self._scores[support.tobytes()] = score
            if score < self._best:
                self._best, centre = score, (support, solution)
        if centre is None:
            judged = [
                Judged(self._scores.get(v.support.tobytes(), Score()), v.support) for v in visits
            ]
            return min(judged, key=lambda item: item.score, default=None)
        program = self._elastic.program if self._best.violation else self._run.model.program
        self._work += self.tableau.work
        self.tableau = self._model_of(program, centre[1])
        self._neighbours = self.tableau.neighbours()[::-1] if self.tableau.jump(centre[0]) else []
        return Judged(self._best, centre[0])

    def _solved(self, supports: list[Ints]) -> Iterator[Point]:
        """The point on each support; two at a time, once the solves have proven slow."""
        run, pending = self._run, deque(supports)
        solvers = (run.solver, self._second)
        while pending:
            run.check_time(grace=True)
            before, together = run.solver.work, self._slow and len(pending) > 1
            jobs = [
                partial(solve_on_support, run.model, s, pending.popleft())
                for s in solvers[: 1 + together]
            ]
            points = in_pair(*jobs) if together else (jobs[0](),)
            self._slow = run.choice.name is None and run.solver.work - before > WORTH_A_THREAD
            yield from points

    def _score(self, support: Ints, point: Point) -> tuple[Score, Solution]:
        run = self._run
        program, rules = run.model.program, run.model.rules
        run.keep(point)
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
        self._work += _REMODELLING
        return Tableau(
            surrogate(program, rules, around), rules, self._run.check_time, self._run.deadline
        )
