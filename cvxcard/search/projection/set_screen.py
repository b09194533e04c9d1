"""What a site is likely to cost, without a solver.

Its free entries minimise a quadratic model of the cost plus a quadratic penalty on the linear rows.
For a quadratic cost under linear constraints that is the convex solve, to seven digits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from cvxcard.model.hessian import Hessian
from cvxcard.model.model import Model
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Bools, Floats, Ints

_DENSE = 300  # columns: up to here the model's matrix is kept whole, and the smooth terms' is found
_MOST_ENTRIES = 4e6  # of the rows, as a dense array
_MOST_FREE = 300  # columns; with more, an estimate takes as long as a solve
_STIFFNESS = 1e7  # of the penalty, in scaled units: it leaves half of the digits to each side
_MET = 1e-5  # of the point's size: the penalty leaves rows that can hold much nearer than this
_RIDGE = 1e-9  # in scaled units: keeps the equations regular
_DAMPING = 0.1  # in scaled units: the curvature lent to a column that has none
_SECANT = 0.2  # of a large entry: long enough to see past the breakpoints of a cost that has them
_ROUNDS = 8  # of guessing which bounds and rows bind; it takes two or three, or else it cycles
_CUTS = 30  # rows that stand in for the cones: each slows every estimate


def fits_screen(model: Model) -> bool:
    program = model.without_smooth_terms
    return (len(program.row_lower) + _CUTS) * program.size <= _MOST_ENTRIES


class Screen:
    def __init__(self, run: Run, z: Floats, reach: Floats) -> None:
        """The smooth terms' curvature is taken at z. `reach` is the size of a large entry."""
        self._run, self._smooth = run, run.model.smooth
        self._program = program = run.model.without_smooth_terms
        scaling, self._cuts = program.scaling, 0
        self._sizes, self._stiffness = scaling.columns, _STIFFNESS / scaling.cost
        self._rows = program.rows.toarray() * scaling.rows[:, None]
        self._least, self._most = program.row_lower * scaling.rows, program.row_upper * scaling.rows

        self._own = self._matrix = None
        self.diagonal = program.hessian.diagonal
        if program.size <= _DENSE:
            self._own = self._matrix = program.hessian.block(np.arange(program.size))
            if self._smooth is not None:
                self._matrix = self._own + self._secants(z, np.where(reach > 0, reach, self._sizes))
                self.diagonal = self._matrix.diagonal()
        lifted = np.zeros(program.size, bool)
        lifted[run.model.lifted] = True
        straight = (self.diagonal <= 0) & ~lifted
        self._lent = np.where(straight, _DAMPING, _RIDGE) / (scaling.cost * self._sizes**2)
        self.diagonal = self.diagonal + self._lent
        self._is_exact = self._smooth is None and not straight.any()

    def _secants(self, z: Floats, sizes: Floats) -> Floats:
        """A convex quadratic's matrix that follows the smooth terms around z."""
        assert self._smooth is not None
        function, steps = self._smooth.function, _SECANT * sizes
        ends = [(function(z + step)[1], function(z - step)[1]) for step in np.diag(steps)]
        above, below = np.transpose(ends, (1, 0, 2))
        # Outside the cost's domain, one side has to do.
        one_sided = 2 * np.where(np.isfinite(above), above - function(z)[1], function(z)[1] - below)
        change = np.where(np.isfinite(above - below), above - below, one_sided)
        scaled = np.nan_to_num(change, posinf=0.0, neginf=0.0) * steps / 2
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        return (vectors * np.maximum(values, 0.0)) @ vectors.T / np.outer(steps, steps)

    def cost_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        program = self._program
        curve = program.hessian.dot(z) if self._own is None else self._own @ z
        cost, gradient = z @ (curve / 2 + program.linear), curve + program.linear
        if self._smooth is not None:
            more, slope = self._smooth.function(z)
            cost, gradient = cost + more, gradient + np.nan_to_num(slope, posinf=0.0, neginf=0.0)
        return (float(cost) + program.constant if cost < np.inf else np.inf), gradient

    def block(self, columns: Ints) -> Floats:
        if self._matrix is None:
            return self._program.hessian.block(columns)
        return self._matrix[columns[:, None], columns]

    def _excess(self, activity: Floats) -> Floats:
        return activity - np.minimum(np.maximum(activity, self._least), self._most)

    def estimate(
        self, z: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float, float, bool]:
        """The best point within the bounds, its cost, its violation, and whether those are exact.

        They leave out the cones, but for the cuts made so far.
        """
        cost, gradient = self.cost_and_gradient(z)
        free, exact = np.flatnonzero(lower < upper), True
        if len(free) > _MOST_FREE or cost == np.inf:
            exact = not len(free)
        elif len(free):
            matrix, z = self.block(free), z.copy()
            room = (lower[free] - z[free], upper[free] - z[free])
            step, converged = self._step(matrix, gradient[free], self._rows @ z, free, *room)
            z[free] += step
            if self._smooth is None:
                cost += float(step @ (gradient[free] + matrix @ step / 2))
            else:
                cost = min(self.cost_and_gradient(z)[0], np.inf)
            exact &= converged and self._is_exact
        violation = 0.0
        if len(self._rows):
            excess = self._excess(self._rows @ z)
            violation = float(np.sqrt(excess @ excess))
            if violation <= _MET * np.abs(z / self._sizes).max():
                violation = 0.0
        return z, cost, violation, exact

    def _step(
        self, matrix: Floats, slope: Floats, activity: Floats, free: Ints, down: Floats, up: Floats
    ) -> tuple[Floats, bool]:
        """The primal-dual active-set method, and whether it settled."""
        matrix, rows = matrix + np.diag(self._lent[free]), self._rows[:, free]
        equal, step = self._least == self._most, np.zeros(len(free))
        side, row_side = np.zeros(len(free)), np.where(equal, 1.0, 0.0)
        for _ in range(_ROUNDS):
            system, pull = matrix, slope
            if (binds := row_side != 0).any():
                residual = (activity - np.where(row_side > 0, self._most, self._least))[binds]
                system = matrix + self._stiffness * (rows[binds].T @ rows[binds])
                pull = slope + self._stiffness * (residual @ rows[binds])
            if side.any():
                step, moving = np.where(side < 0, down, np.where(side > 0, up, 0.0)), side == 0
                if moving.any():
                    rest = (pull + system @ step)[moving]
                    step[moving] = -_solved(system[moving][:, moving], rest)
                side[side * (pull + system @ step) > 0] = np.nan  # it pulls inward
            else:
                step = -_solved(system, pull)
            crossed = np.where(step > up, 1.0, np.where(step < down, -1.0, 0.0))
            sides = row_side
            if not equal.all():
                sides = np.where(equal, 1.0, np.sign(self._excess(activity + rows @ step)))
            if not (crossed.any() or np.isnan(side).any() or (sides != row_side).any()):
                return step, True
            side, row_side = np.where(np.isnan(side), 0.0, side + crossed), sides
        return np.clip(step, down, up), False

    def slope(self, z: Floats, free: Bools) -> Floats:
        """The cost's gradient, less what the binding rows' multipliers take up."""
        gradient, activity = self.cost_and_gradient(z)[1], self._rows @ z
        room = np.minimum(activity - self._least, self._most - activity)
        rows = self._rows[room <= _MET * np.abs(z / self._sizes).max()]
        if len(rows) and 0 < np.count_nonzero(free) <= _MOST_FREE:
            gradient = (
                gradient - np.linalg.lstsq(rows[:, free].T, gradient[free], rcond=None)[0] @ rows
            )
        return gradient

    def foresee(self, z: Floats, first: Floats, second: Floats, price: float) -> Floats:
        """The merit at z + first[a] + second[b], up to a constant, with no entry set free."""
        used = np.flatnonzero(first.any(axis=0) | second.any(axis=0))
        gradient, matrix = self.cost_and_gradient(z)[1][used], self.block(used)
        first, second, rows = first[:, used], second[:, used], self._rows[:, used]
        alone = [np.sum(d * (gradient + d @ matrix / 2), axis=1) for d in (first, second)]
        merit = alone[0][:, None] + alone[1] + first @ matrix @ second.T
        if 0 < merit.size * len(rows) <= _MOST_ENTRIES:
            activity = (self._rows @ z + first @ rows.T)[:, None] + second @ rows.T
            merit += price * np.linalg.norm(self._excess(activity), axis=2)
        return merit

    def cut_off(self, z: Floats) -> float:
        """If z breaks a cone, add the row that separates it. Returns its distance from that row."""
        program, weights = self._program, self._sizes**-2
        if not program.cones or self._cuts == _CUTS:
            return 0.0
        nearest = replace(program, hessian=Hessian(weights), linear=-weights * z, constant=0.0)
        solution = self._run.solver_for(nearest).solve()
        if not solution.solved:
            return 0.0
        if (distance := float(np.linalg.norm((z - solution.z) / self._sizes))) <= _MET:
            return 0.0
        row = weights * (z - solution.z) / distance
        self._rows, self._cuts = np.vstack([self._rows, row]), self._cuts + 1
        self._least = np.append(self._least, -np.inf)
        self._most = np.append(self._most, row @ solution.z)
        return distance


def _solved(matrix: Floats, side: Floats) -> Floats:
    _, solution, failed = lapack.dposv(matrix, side)
    return np.asarray(np.linalg.lstsq(matrix, side, rcond=None)[0] if failed else solution)
