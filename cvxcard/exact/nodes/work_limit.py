"""How long a tree goes on. Work is counted and never timed, so each solve ends the same way."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from contextlib import contextmanager

from cvxcard.model.program import Program
from cvxcard.running.run import Run

_OVERRUN = 4.0  # times its work, for a tree that is on course to close by then
UNNOTICED = 2e5  # work that a user hardly waits for
_ONE_STEP = 3.0  # times a small budget, within which a step that cannot be interrupted must end
_TRIAL = 0.25  # of the work, or what is unnoticed; before that, a tree's progress says little
_HOPELESS = 10  # doublings of the work: a tree that needs more is ended after its trial
_SECONDS = 1e-6  # for a unit of work


class Budget:
    """Work is in units of about a microsecond. A `patient` tree is never ended as hopeless."""

    def __init__(self, run: Run, work: float, patient: bool = False) -> None:
        self.run, self.work, self._patient = run, work, patient
        self._before = run.work + run.solver.work
        self._history = [(0.0, run.cost - run.bound)]  # the work spent, and the gap

    @property
    def spent(self) -> float:
        return self.run.work + self.run.solver.work - self._before

    @property
    def for_the_root(self) -> float:
        """A root that takes longer would leave a hopeless tree no chance to end early."""
        return max(_TRIAL * self.work, min(self.work, UNNOTICED))

    def charge(self, work: float) -> None:
        """For all but the solves of `run.solver`, which counts its own."""
        self.run.work += work

    @contextmanager
    def charging(self, work: float) -> Iterator[None]:
        """The block counts for at least this much."""
        before = self.spent
        yield
        self.charge(max(before + work - self.spent, 0.0))

    def allows(self, work: float) -> bool:
        """Whether to begin a step that cannot be interrupted, and that is taken once."""
        return self.allows_node(work) or (
            self.spent + work <= _ONE_STEP * min(self.work, UNNOTICED) and self._is_in_time(work)
        )

    def allows_node(self, work: float) -> bool:
        """Whether nodes of this work are worth beginning: a few must fit."""
        return work < _TRIAL * self.work and self._is_in_time(work)

    def _is_in_time(self, work: float) -> bool:
        return self.run.seconds_left() > _SECONDS * work

    def goes_on(self) -> bool:
        """A tree's gap falls by about the same amount each time its work doubles."""
        if self.work == math.inf:
            return True
        spent, gap = self.spent, self.run.cost - self.run.bound
        self._history.append((spent, gap))
        trial = min(_TRIAL * self.work, UNNOTICED * self.run.options.effort)
        if spent < (self.work if self._patient or gap == math.inf else trial):
            return True
        _, earlier = self._history[bisect.bisect(self._history, (spent / 2, math.inf)) - 1]
        doublings = gap / (earlier - gap) if gap < earlier < math.inf else math.inf
        if spent < self.work:
            return doublings < _HOPELESS or earlier == math.inf
        return doublings < math.log2(_OVERRUN * self.work / spent)


def cholesky_work(order: int) -> float:
    return order**3 / 6e4 + order**2 / 200


def convex_work(program: Program, share: float = 1.0) -> float:
    """About what Clarabel takes with this share of the columns free. Fitted to its times."""
    work, matrices = 0.0, [program.rows, program.cone_rows]
    for term in program.hessian.terms:
        height, width = term.matrix.shape
        if height < width:
            matrices.append(term.matrix)
        else:  # it is handed over as a square
            work += share**2 * min(width**2, term.matrix.size)
    for matrix in matrices:  # the fill-in grows with the shorter side of a dense block
        entries = share * matrix.size
        shorter_side = entries / max(matrix.shape[0], share * matrix.shape[1], 1)
        work += entries * (0.5 + min(shorter_side / 20, 10))
    work += sum(cone.size**3 / 700 for cone in program.cones if cone.kind == "semidefinite")
    return (
        work
        + 500
        + 15 * (share * program.size + len(program.row_lower) + 2 * len(program.cone_offset))
    )
