"""The convex program with some scenarios discarded, solved by row generation."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcard.model.solution import Solution
from cvxcard.running.run import Run
from cvxcard.search.rows.scenarios import Scenarios
from cvxcard.search.tabu.restarts import Score
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.simplex import linear_solver
from cvxcard.subproblems.support import solve_on_support
from cvxcard.utilities.arrays import Bools, Floats, Ints

_VIOLATED = 1e-9  # in scaled units; the solver leaves no more
# The cost of one scaled unit of violation of the enforced rows. It is far above any true dual, and
# lets the search go on from a choice that is infeasible.
_PENALTY = 1e4
_FEWEST_ROWS = 20  # added at once, with a quarter of those in use, as the solver then starts cold
# Units of work: to set up a solver, and to check a solution, with a unit for so many entries.
_LOADING, _CHECKING, _ENTRIES_FOR_A_UNIT = 2000, 100, 1000


class Fit(NamedTuple):
    """The solution with some scenarios discarded."""

    discarded: Bools  # those that it really violates
    cost: float  # scaled, with the penalty
    is_feasible: bool
    multipliers: Floats  # for each scenario that is enforced: the sum of its rows'
    excess: Floats  # for each scenario: its largest violation, or minus its least slack
    solution: Solution  # of the model's program

    @property
    def score(self) -> Score:
        return Score(0.0, self.cost)


class Relaxing:
    """Solves with only the rows that are near binding, and adds others as they are violated."""

    def __init__(self, run: Run, scenarios: Scenarios) -> None:
        self._run, self.scenarios, program = run, scenarios, run.model.program
        self._sizes = program.scaling.rows[scenarios.rows]
        is_kept = np.ones(program.size)
        is_kept[run.model.rules.columns] = 0.0
        self._lines = sp.csr_array(program.rows[scenarios.rows] @ sp.diags_array(is_kept))
        self._others = np.setdiff1d(np.arange(len(program.row_lower)), scenarios.rows)
        self._work, self._solver = 0.0, ConvexSolver(program)
        self._load(np.arange(min(len(scenarios.rows), _FEWEST_ROWS)))

    @property
    def work(self) -> float:
        return self._work + self._solver.work

    def fit(self, discarded: Bools) -> Fit | None:
        """None if the solver fails, or the program is unbounded or cannot be met at all."""
        scenarios, program = self.scenarios, self._run.model.program
        ranges = np.where(discarded[scenarios.units], scenarios.wide, scenarios.narrow)
        while True:
            self._run.check_time(grace=True)
            found = self._solve(ranges)
            if not found.solved:
                enforced = np.flatnonzero(np.isfinite(ranges).any(axis=0))
                left_out = np.setdiff1d(enforced, self._active)
                if found.status != "unbounded" or not len(left_out):
                    return None
                self._load(np.union1d(self._active, left_out[: len(self._active)]))
                continue
            z, slack = found.z[: program.size], found.z[-1]
            activity = self._lines @ z
            self._work += _CHECKING + self._lines.nnz / _ENTRIES_FOR_A_UNIT
            excess = self._excess(activity, ranges)
            excess[self._active] = -np.inf
            if excess.max() <= slack + _VIOLATED:
                break
            worst = np.argsort(-excess, kind="stable")[: _FEWEST_ROWS + len(self._active) // 4]
            self._load(np.union1d(self._active, worst))

        excess = np.full(len(discarded), -np.inf)
        np.maximum.at(excess, scenarios.units, self._excess(activity, scenarios.narrow))
        duals, count = np.zeros(len(program.row_lower)), len(self._others)
        duals[self._others] = found.row_duals[:count]
        np.add.at(duals, scenarios.rows[self._row_of_side], found.row_duals[count:])
        sums = np.bincount(scenarios.units, np.abs(duals[scenarios.rows]) / self._sizes)
        multipliers = np.where(discarded, 0.0, sums)
        solution = replace(found, z=z, row_duals=duals, reduced=found.reduced[: program.size])
        cost, violated = found.value * program.scaling.cost, discarded & (excess > _VIOLATED)
        return Fit(violated, cost, slack <= _VIOLATED, multipliers, excess, solution)

    def focus(self, fit: Fit) -> None:
        """Keep only the rows that are discarded or binding, and some of the nearest."""
        activity = self._lines @ fit.solution.z
        count = int(np.sum(self._excess(activity, self.scenarios.narrow) > -_VIOLATED))
        if 2 * (count + _FEWEST_ROWS) < len(self._active):
            self._load(self._nearest(activity, count // 2 + _FEWEST_ROWS))

    def offer(self, fit: Fit) -> None:
        """Give the counted columns the values nearest to zero, and the run the point."""
        if not fit.is_feasible:
            return
        run, scenarios = self._run, self.scenarios
        program, rules, z = run.model.program, run.model.rules, fit.solution.z.copy()
        sides = np.array([program.row_lower, program.row_upper])[:, scenarios.rows]
        ends = np.sort((sides - self._lines @ z) / scenarios.slopes, axis=0)
        low, high = np.full(rules.size, -np.inf), np.full(rules.size, np.inf)
        np.maximum.at(low, scenarios.slots, ends[0])
        np.minimum.at(high, scenarios.slots, ends[1])
        z[rules.columns] = np.clip(rules.rest_values(), low, high)
        is_barred = np.zeros(rules.low.shape, bool)
        is_barred[:, rules.slot] = rules.on & ~fit.discarded[rules.entries.unit]
        distances = (rules.distances(z) - run.model.negligible).clip(min=0)
        support = np.argmin(np.where(is_barred, np.inf, distances), axis=0)
        reduced = fit.solution.reduced.copy()
        reduced[rules.columns] = -program.pull(fit.solution.row_duals)[rules.columns]
        known = replace(fit.solution, z=z, reduced=reduced, value=program.cost(z))
        point = solve_on_support(run.model, run.solver, support, known=known)
        run.keep(point if point.solution.solved else run.offer(support))
        run.record_best()

    def _excess(self, activity: Floats, ranges: Floats) -> Floats:
        return np.maximum(ranges[0] - activity, activity - ranges[1]) * self._sizes

    def _nearest(self, activity: Floats, more: int) -> Ints:
        """The rows that are violated or binding, and `more` of the others."""
        excess = self._excess(activity, self.scenarios.narrow)
        return np.sort(np.argsort(-excess, kind="stable")[: np.sum(excess > -_VIOLATED) + more])

    def _load(self, active: Ints) -> None:
        """A row for each finite side of these rows, and one column that slackens them all."""
        program, columns = self._run.model.program, self._run.model.rules.columns
        scaling, others = program.scaling, self._others
        self._side, at = np.nonzero(np.isfinite(self.scenarios.narrow[:, active]))
        self._active, self._row_of_side = active, active[at]
        sizes = self._sizes[self._row_of_side]
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns] = upper[columns] = 0.0
        bare = replace(
            program,
            lower=lower,
            upper=upper,
            rows=program.rows[others],
            row_lower=program.row_lower[others],
            row_upper=program.row_upper[others],
        ).with_columns(np.zeros(1), np.full(1, np.inf), np.full(1, _PENALTY / scaling.cost))
        slack = sp.csr_array(((1 - 2 * self._side) / sizes)[:, None])
        rows = sp.hstack([self._lines[self._row_of_side], slack], format="csr")
        units = scaling._replace(
            columns=np.append(scaling.columns, 1.0), rows=np.append(scaling.rows[others], sizes)
        )
        elastic = replace(bare.with_rows(rows, *self._sides(self.scenarios.narrow)), units=units)
        self._work += self._solver.work + _LOADING
        self._solver = linear_solver(self._run.solver_for(elastic))

    def _sides(self, ranges: Floats) -> tuple[Floats, Floats]:
        ends = ranges[self._side, self._row_of_side]
        return np.where(self._side, -np.inf, ends), np.where(self._side, ends, np.inf)

    def _solve(self, ranges: Floats) -> Solution:
        program, (least, most) = self._run.model.program, self._sides(ranges)
        return self._solver.solve(
            row_lower=np.append(program.row_lower[self._others], least),
            row_upper=np.append(program.row_upper[self._others], most),
        )
