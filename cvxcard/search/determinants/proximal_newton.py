"""A proximal Newton method: each step solves the other terms plus a quadratic for the determinant.

See Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions".
It starts from any u at which M is positive definite. Its steps aim at the constraints and stop
short of where M would turn singular, so the first full step makes the point feasible.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxcard.model.hessian import Explicit
from cvxcard.model.program import Program
from cvxcard.model.scaling import Scaling
from cvxcard.model.solution import Guess, Solution
from cvxcard.running.run import GRACE, Run, Stop, Unsuited
from cvxcard.search.determinants.merging import Merged
from cvxcard.subproblems.support import solve_accurately
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import FEASIBILITY, ROUNDING

_MOST_STEPS = 80  # an eigenvalue at best doubles in a step, so this covers units that are far off
_MOST_INFEASIBLE = 15  # steps, after which the constraints are taken to leave M singular
_SHRINKING = 0.8  # the most that one step takes of an eigenvalue of M
_SCALES = (1.0, 1e3, 1e6, 1e-3, 0.0)  # of the first point, until one outweighs or spares the offset


class Iterate(NamedTuple):
    solution: Solution  # of the merged program; its value has the determinant
    whitening: Floats


class ProximalNewton:
    def __init__(self, merged: Merged, run: Run) -> None:
        self._merged, self._run, self.work = merged, run, 0.0

    def _iterate_at(self, u: Floats, duals: Solution) -> Iterate | None:
        """None unless M is positive definite."""
        merged = self._merged
        if (whitening := merged.log_det.whitening(u)) is None:
            return None
        cost = merged.program.cost(u) + 2 * merged.weight * np.log(whitening.diagonal()).sum()
        return Iterate(replace(duals, z=u, value=cost, bound=-np.inf), whitening)

    def interior_point(self) -> Iterate:
        """Each column that adds to the diagonal of M takes part."""
        program, log_det = self._merged.program, self._merged.log_det
        direction = np.sign(log_det.lines @ np.eye(log_det.side).ravel())
        # Where a cost holds such a column back, start at about its best value.
        slopes = program.linear * direction
        sizes = np.where(slopes > 0, self._merged.weight / np.where(slopes > 0, slopes, 1.0), 1.0)
        room = np.where(direction > 0, program.upper, -program.lower)
        sizes = np.where(room > 0, np.minimum(sizes, room), sizes)
        duals = program.without_duals(np.zeros(program.size))
        for scale in _SCALES:
            if (found := self._iterate_at(scale * sizes * direction + 0.0, duals)) is not None:
                return found
        raise Unsuited("no point inside the determinant's domain is at hand")

    def fit(self, here: Iterate, lower: Floats, upper: Floats, cutoff: float) -> Iterate | None:
        """The best u within these bounds. None if none is found, or it would be above `cutoff`."""
        program, log_det, weight = self._merged.program, self._merged.log_det, self._merged.weight
        live = np.flatnonzero((lower < upper) | (here.solution.z != lower))
        live = live if len(live) else np.zeros(1, np.int64)  # the solver still judges the rows
        hessian_at, is_feasible = log_det.hessian_on(live), False
        for number in range(_MOST_STEPS):
            if self._run.seconds_left() + GRACE <= 0:
                raise Stop
            u, cost = here.solution.z, here.solution.value
            self.work += 200 + len(live) ** 2 / 20 + log_det.side**3 / 2000
            gradient, hessian = log_det.gradient(here.whitening), hessian_at(here.whitening)
            target = self._step(here, live, weight * gradient, weight * hessian, (lower, upper))
            if not target.solved or (not is_feasible and number > _MOST_INFEASIBLE):
                break
            # The fall that the step promises. Until the constraints hold, any step will do.
            fall = program.cost(u) - program.cost(target.z)
            fall += weight * float(gradient @ (u - target.z))
            noise = FEASIBILITY * (weight + abs(cost))
            is_beaten = fall <= weight / 4 and cost - fall > cutoff  # by self-concordance
            if is_feasible and (is_beaten or fall < -noise):  # the latter is a failed solve
                break
            is_last = is_feasible and fall <= noise
            promised = fall if is_feasible and not is_last else -np.inf
            moved = self._line_search(here, target, promised)
            if moved is None or is_last:
                return moved
            here, is_feasible = moved, is_feasible or moved.solution.z is target.z
        return None

    def _line_search(self, here: Iterate, target: Solution, fall: float) -> Iterate | None:
        """Armijo's rule. A full step ends on `target` itself, so that its zeros are exact."""
        u, whitening = here.solution.z, here.whitening
        change = self._merged.log_det.change(target.z - u)
        lowest = np.linalg.eigvalsh(whitening @ change @ whitening.T)[0]
        length = 1.0 if lowest > -_SHRINKING else _SHRINKING / -lowest
        while length >= ROUNDING:
            z = target.z if length == 1 else u + length * (target.z - u)
            there = self._iterate_at(z, target)
            if there is None or there.solution.value <= here.solution.value - length * fall / 10:
                return there
            length /= 2
        return None

    def _step(
        self,
        here: Iterate,
        live: Ints,
        gradient: Floats,
        hessian: Floats,
        bounds: tuple[Floats, Floats],
    ) -> Solution:
        """The minimum of the program plus a quadratic around `here`, on the `live` columns."""
        program, (lower, upper), u = self._merged.program, bounds, here.solution.z
        linear, z = program.linear + gradient, np.clip(u, lower, upper)
        linear[live] -= hessian @ u[live]
        term = Explicit(live, hessian, np.ones(len(live)), 1.0)
        curvature = replace(program.hessian, terms=(*program.hessian.terms, term))
        model = replace(program, hessian=curvature, linear=linear)
        free = np.flatnonzero(lower < upper)
        if not (len(program.row_lower) or program.cones) and len(free):
            # In a graph no bound binds, and one linear solve will do.
            _, step, failed = lapack.dposv(curvature.block(free), -model.gradient(z)[free])
            z[free] += step
            if not failed and np.all((lower <= z) & (z <= upper)):
                return replace(here.solution, z=z)
        solver = self._run.solver_for(replace(model, units=self._units(model)))
        duals = here.solution.row_duals
        guess = Guess(u, duals, model.gradient(u) - model.pull(duals))
        solution = solve_accurately(solver, lower, upper, guess)
        self.work += solver.work + 1000
        return solution

    def _units(self, model: Program) -> Scaling:
        """A column's unit is the step over which the cost curves by the determinant's weight."""
        units = self._merged.program.scaling._replace(cost=1 / self._merged.weight)
        if model.cones:
            return units
        curvature, sizes = model.hessian.diagonal * units.cost, units.columns.copy()
        sizes[curvature > 0] = np.exp2(np.rint(-np.log2(curvature[curvature > 0]) / 2))
        reach = abs(model.rows) @ sizes
        return units._replace(columns=sizes, rows=1 / np.where(reach > 0, reach, 1.0))
