"""The model as a mixed-integer linear program, and the way from its solutions to the run."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from cvxcard.exact.big_m import Box
from cvxcard.exact.rewriting import rewrite, row_units
from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program
from cvxcard.model.scaling import Scaling
from cvxcard.model.solution import FAILED
from cvxcard.running.run import GRACE, Run, Unsuited
from cvxcard.search.linear.tangents import Squares
from cvxcard.subproblems.branch_and_cut import Branched, Stopping, branch_and_cut, root_work
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.simplex import Simplex
from cvxcard.subproblems.support import solve_on_support
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import ACCURACY

_ROUNDS_OF_TANGENTS = 4  # each leaves about a quarter of the last one's error
_MARGIN = 0.2  # of the user's gap: for HiGHS's tolerances, the tangents' error, or one sub-MIP
_ROOT_SOLVES = 12  # where HiGHS must branch, its cuts and first nodes take this many relaxations


class Milp:
    """`program` has the rewriting's columns, and then one for each square of the cost.

    Its cost includes the objective's offset, so that HiGHS's relative gap is the user's.
    """

    def __init__(self, run: Run, box: Box, near: Floats, solver: ConvexSolver) -> None:
        """A quadratic cost gets its first tangents at `near`. `solver` is for supports."""
        objective = run.model.objective
        self.run, self.solver = run, solver
        self.was_whole = self.is_exhausted = False  # HiGHS has had the whole program; and closed it
        self._offset = 0.0 if objective.root else objective.offset
        self._spent, self._finishing = -solver.work, 0.0
        self.rewrite(box, near)

    def rewrite(self, box: Box, near: Floats) -> None:
        self.rewriting = rewriting = rewrite(self.run.model, box)
        self.guessed = int(box.missing.sum())  # how many Ms are guesses
        self.root, self.root_work = FAILED, 0.0
        program, sizes, self.integer = rewriting.program, rewriting.sizes, rewriting.integer
        self.squares = Squares(rewriting) if program.has_quadratic_cost else None
        if self.squares:
            none = np.zeros(self.squares.count)
            program = program.with_columns(none, none + np.inf, none + 1)
            sizes = np.append(sizes, self.squares.sizes)
            self.integer = np.append(self.integer, none > 0)
        slopes = np.abs(program.linear * sizes)
        scale = 1 / np.median(slopes[slopes > 0]) if slopes.any() else 1.0
        program = replace(
            program,
            hessian=Hessian(np.zeros(program.size)),
            constant=program.constant + self._offset,
            lower=np.where(self.integer, np.ceil(program.lower - ACCURACY), program.lower),
            upper=np.where(self.integer, np.floor(program.upper + ACCURACY), program.upper),
            units=Scaling(sizes, row_units(program.rows, sizes, self.integer), np.zeros(0), scale),
        )
        self.relaxed = Simplex(program, self.run.deadline)
        for points in self.squares.first_points(self.rewriting, box, near) if self.squares else ():
            self._add_tangents(points)

    @property
    def program(self) -> Program:
        return self.relaxed.program

    @property
    def work(self) -> float:
        return self._spent + self.relaxed.work + self.solver.work

    @property
    def branching_work(self) -> float:
        """About the least that HiGHS spends on the whole program, unless its root settles it."""
        return max(_ROOT_SOLVES * self.root_work, root_work(self.program))

    def solve_root(self) -> None:
        """The linear relaxation, with the tangents it calls for: a bound, and maybe a point."""
        if self.run.finished:
            return
        root = self.relaxed.solve()
        for _ in range(_ROUNDS_OF_TANGENTS):
            if not root.solved or not self.refine(root.z):
                break
            root = self.relaxed.solve()
        self._raise_bound(root.bound)
        self.root, self.root_work = root, self.relaxed.work
        if root.solved:
            z = self.rounded(root.z)
            if self.program.violation(z) <= ACCURACY and self.beats_best(z):
                self.offer(z)
        elif not self.run.finished:
            self.run.check_time()
            raise Unsuited(f"the rewriting's relaxation is {root.status}")

    def refine(self, z: Floats) -> bool:
        """Add tangents where z understates a square. False if it does so nowhere."""
        if self.squares is None:
            return False
        allowed = _MARGIN * self.run.options.gap * abs(self.program.cost(z))
        points = self.squares.missed(
            z, max(allowed / self.squares.count, self.run.model.cost_tolerance)
        )
        if missed := bool(np.isfinite(points).any()):
            self._add_tangents(points)
        return missed

    def _add_tangents(self, points: Floats) -> None:
        assert self.squares is not None
        rows, least = self.squares.rows_at(points)
        program, units = self.program, self.program.scaling
        program = program.with_rows(rows, least, np.full(len(least), np.inf))
        weights = np.append(units.rows, row_units(rows, units.columns, self.integer))
        self.relaxed.extend(replace(program, units=units._replace(rows=weights)))

    def branch(
        self, lower: Floats, upper: Floats, work: float, start: Floats | None = None
    ) -> Branched:
        """HiGHS on the sub-MIP within these bounds. What it finds is offered to the run."""
        sub_mip = replace(self.program, lower=lower, upper=upper)
        gap = _MARGIN * self.run.options.gap
        return self._branch(sub_mip, Stopping(gap, work, self._deadline), start)

    def branch_whole(self, work: float, thorough: bool) -> Branched:
        run = self.run
        stopping = Stopping(
            (1 - _MARGIN) * run.options.gap, work, self._deadline, bool(run.best), thorough
        )
        answer = self._branch(self.program, stopping, self.incumbent() if run.best else None)
        self.was_whole, self.is_exhausted = True, answer.is_complete
        self._raise_bound(answer.bound)
        run.record_best()
        return answer

    @property
    def _deadline(self) -> float:
        return self.run.deadline - self._finishing

    def _branch(self, program: Program, stopping: Stopping, start: Floats | None) -> Branched:
        answer = branch_and_cut(program, self.integer, start, stopping)
        # HiGHS reports little of what it does at the root.
        share = np.mean((program.lower < program.upper)[self.integer]) if answer.nodes > 1 else 0.0
        self._spent += max(answer.work, float(share) * self.branching_work)
        if answer.z is None:
            return answer
        if start is None or np.any(np.abs(answer.z - start)[self.integer] > 0.5):
            self.offer(answer.z)
        return answer

    def _raise_bound(self, bound: float) -> None:
        """Take a bound on this program for one on the model, if the program relaxes it."""
        if not self.guessed and not self.run.model.program.hessian.deficit.any():
            self.run.raise_bound(bound - self._offset, certified=True)

    def beats_best(self, z: Floats) -> bool:
        run = self.run
        return self.program.cost(z) - self._offset < run.cost - run.model.cost_tolerance

    def incumbent(self) -> Floats:
        """The run's best point, in this program's columns."""
        best = self.run.points[0]
        return self._completed(best.solution.z, best.support)

    def rounded(self, z: Floats) -> Floats:
        """z with the binaries of its nearest disjuncts, and its other integer columns rounded."""
        rules = self.run.model.rules
        z = self._completed(z, rules.support_of(z, ACCURACY * self.rewriting.sizes[rules.columns]))
        return np.where(self.integer, np.rint(z), z)

    def _completed(self, z: Floats, support: np.ndarray) -> Floats:
        z = self.rewriting.with_binaries(z, support)
        return np.append(z, self.squares.values(z)) if self.squares else z

    def offer(self, z: Floats) -> float:
        """Solve on the support that z picks, as solvers leak nonzeros. Returns the cost there."""
        run, started = self.run, time.perf_counter()
        support, whole = self.rewriting.support(z), z[: run.model.program.size]
        self.solver.deadline = max(run.deadline, started) + GRACE
        run.keep(point := solve_on_support(run.model, self.solver, support, whole=whole))
        self._finishing = time.perf_counter() - started
        run.record_best()
        return point.cost + self._offset
