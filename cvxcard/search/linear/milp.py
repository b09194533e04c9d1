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
from cvxcard.running.log import relative_gap
from cvxcard.running.run import GRACE, Run
from cvxcard.search.linear.tangents import Squares
from cvxcard.subproblems.branch_and_cut import Branched, Stopping, branch_and_cut
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.simplex import Simplex
from cvxcard.subproblems.support import solve_on_support
from cvxcard.utilities.arrays import Floats

WHOLE = 1e-9  # an integer column this near a whole number is on it
_ROUNDS_OF_TANGENTS = 4  # each leaves about a quarter of the last one's error
_TANGENT_ERROR = 0.3  # of the gap: what all squares together may stay understated by
_GAP_SHARE = 0.8  # of the user's gap goes to HiGHS; the rest covers its tolerances
_GAP_IN_A_SUB_MIP = 0.1  # of the user's gap, since the gains of many add up
_ON_A_PIECE = 0.01  # of what an interior solver may leave: a vertex lies that much nearer
_ROOT_SOLVES = 12  # where HiGHS must branch, its cuts and first nodes take this many relaxations
_SETTING_UP, _FOR_AN_ENTRY = 3000, 0.1  # the work of cutting a sub-MIP out of the program


class Milp:
    """`program` has the rewriting's columns, and then one for each square of the cost.

    Its cost includes the objective's offset, so that HiGHS's relative gap is the user's.
    """

    def __init__(self, run: Run, box: Box, near: Floats, judge: ConvexSolver) -> None:
        """A quadratic cost gets its first tangents at `near`. `judge` solves on supports."""
        objective = run.model.objective
        self.run, self.judge = run, judge
        self.offers = 0  # that gave a point
        self.was_whole = self.is_exhausted = False  # HiGHS has had the whole program; and closed it
        self._offset = 0.0 if objective.root else objective.offset
        self._spent, self._finishing = -judge.work, 0.0
        self.rewrite(box, near)

    def rewrite(self, box: Box, near: Floats) -> None:
        self.rewriting = rewriting = rewrite(self.run.model, box)
        self.guessed = int(box.missing.sum())  # how many Ms are guesses
        self.root, self.root_work = FAILED, 0.0
        program, sizes, self.integer = rewriting.program, rewriting.sizes, rewriting.integer
        self.squares = Squares(rewriting) if program.hessian.diagonal.any() else None
        if self.squares:
            none = np.zeros(self.squares.count)
            program = program.with_columns(none, none + np.inf, none + 1)
            sizes = np.append(sizes, self.squares.sizes)
            self.integer = np.append(self.integer, none > 0)
        program = _with_sides_paired(program)
        slopes = np.abs(program.linear * sizes)
        scale = 1 / np.median(slopes[slopes > 0]) if slopes.any() else 1.0
        program = replace(
            program,
            hessian=Hessian(np.zeros(program.size)),
            constant=program.constant + self._offset,
            lower=np.where(self.integer, np.ceil(program.lower - WHOLE), program.lower),
            upper=np.where(self.integer, np.floor(program.upper + WHOLE), program.upper),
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
        return self._spent + self.relaxed.work + self.judge.work

    @property
    def branching_work(self) -> float:
        """About the least that HiGHS spends on the whole program, unless its root settles it."""
        return _ROOT_SOLVES * self.root_work

    @property
    def gap(self) -> float:
        return relative_gap(self.run.cost + self._offset, self.run.bound + self._offset)

    def solve_root(self) -> None:
        """The linear relaxation, with the tangents that it calls for. It raises the run's bound."""
        root = self.relaxed.solve()
        for _ in range(_ROUNDS_OF_TANGENTS):
            if not root.solved or not self.refine(root.z):
                break
            root = self.relaxed.solve()
        self._raise_bound(root.bound)
        self.root, self.root_work = root, self.relaxed.work

    def refine(self, z: Floats) -> bool:
        """Add tangents where z understates a square. False if it does so nowhere."""
        if self.squares is None:
            return False
        allowed = _TANGENT_ERROR * self.run.options.gap * abs(self.program.cost(z))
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

    def branch(self, lower: Floats, upper: Floats, work: float, use_start: bool = True) -> Branched:
        """HiGHS on the sub-MIP within these bounds. What it finds is offered to the run."""
        sub_mip = replace(self.program, lower=lower, upper=upper)
        gap = _GAP_IN_A_SUB_MIP * self.run.options.gap
        return self._branch(sub_mip, Stopping(gap, work, self._deadline), use_start)

    def branch_whole(self, work: float, thorough: bool) -> Branched:
        run = self.run
        stopping = Stopping(
            _GAP_SHARE * run.options.gap, work, self._deadline, bool(run.best), thorough
        )
        answer = self._branch(self.program, stopping, use_start=True)
        self.was_whole, self.is_exhausted = True, answer.is_complete
        self._raise_bound(answer.bound)
        run.record_best()
        return answer

    @property
    def _deadline(self) -> float:
        return self.run.deadline - self._finishing

    def _branch(self, program: Program, stopping: Stopping, use_start: bool) -> Branched:
        start = self.incumbent() if use_start and self.run.best else None
        answer = branch_and_cut(program, self.integer, start, stopping)
        # HiGHS reports little of what it does at the root.
        share = np.mean((program.lower < program.upper)[self.integer]) if answer.nodes > 1 else 0.0
        self._spent += max(answer.work, float(share) * self.branching_work)
        self._spent += _SETTING_UP + _FOR_AN_ENTRY * program.rows.nnz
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
        """z with the binaries of its nearest pieces, and its other integer columns rounded."""
        model = self.run.model
        z = self._completed(z, model.rules.support_of(z, _ON_A_PIECE * model.negligible))
        return np.where(self.integer, np.rint(z), z)

    def _completed(self, z: Floats, support: np.ndarray) -> Floats:
        z = self.rewriting.with_binaries(z, support)
        return np.append(z, self.squares.lowest(z)) if self.squares else z

    def offer(self, z: Floats) -> None:
        """Solve on the support that z picks, as solvers' tolerances leak nonzeros."""
        run, started = self.run, time.perf_counter()
        support, whole = self.rewriting.support(z), z[: run.model.program.size]
        self.judge.deadline = max(run.deadline, started) + GRACE
        run.keep(point := solve_on_support(run.model, self.judge, support, whole=whole))
        self.offers += point.solution.solved
        self._finishing = time.perf_counter() - started
        run.record_best()


def _with_sides_paired(program: Program) -> Program:
    """Rows that differ only in sign, as `abs` makes them, become one row with two sides."""
    rows = program.rows
    key = rows @ np.random.default_rng(0).uniform(1, 2, program.size)
    order = np.argsort(np.abs(key), kind="stable")
    opposed = np.flatnonzero((key[order[:-1]] == -key[order[1:]]) & (key[order[1:]] != 0))
    opposed = opposed[np.diff(opposed, prepend=-2) > 1]
    kept, dropped = order[opposed], order[opposed + 1]
    alike = abs(rows[kept] + rows[dropped]).sum(axis=1) == 0
    kept, dropped = kept[alike], dropped[alike]
    least, most = program.row_lower.copy(), program.row_upper.copy()
    least[kept] = np.maximum(least[kept], -program.row_upper[dropped])
    most[kept] = np.minimum(most[kept], -program.row_lower[dropped])
    if np.any(least > most):  # perhaps by rounding alone, which is for the solver to judge
        return program
    others = np.setdiff1d(np.arange(len(least)), dropped)
    return replace(program, rows=rows[others], row_lower=least[others], row_upper=most[others])
