"""Newton's method for a log-determinant within bounds and linear rows.

It starts from any u at which M is positive definite. Its steps aim at the constraints and stop
short of where M would turn singular, so the first full step makes the point feasible.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program
from cvxcard.model.scaling import Scaling
from cvxcard.model.solution import Guess
from cvxcard.search.determinants.merging import Merged
from cvxcard.search.determinants.pencil import curvature_on
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.support import solve_accurately
from cvxcard.utilities.arrays import Floats, Ints

_MOST_STEPS = 80  # an eigenvalue at best doubles in a step, so this covers units that are far off
_MOST_INFEASIBLE = 15  # steps, after which the constraints are taken to leave M singular
_SHRINKING = 0.8  # the most that one step takes of an eigenvalue of M
_SUFFICIENT = 0.1  # of the fall that the slope promises
_SOLVED = 1e-13  # the fall that a step still promises, in units of the determinant's weight
_UPHILL = 1e-7  # in the same units: a step that rises by more is no rounding
_SHORTEST = 1e-10  # step; a shorter one shows that rounding has taken over
# Units of work: the calls of one step and of one quadratic solve, and products in dense algebra.
_STEP, _QUADRATIC_SOLVE, _PRODUCTS_FOR_A_UNIT = 150, 700, 10_000


class Refit(NamedTuple):
    u: Floats
    whitening: Floats
    cost: float  # without the prices
    row_duals: Floats


class Newton:
    def __init__(self, merged: Merged, check_time: Callable[[], None]) -> None:
        self.merged, self._check_time, self.work = merged, check_time, 0.0

    def fit(
        self, start: Refit, lower: Floats, upper: Floats, cutoff: float = np.inf
    ) -> Refit | None:
        """The best u within these bounds. None if none is found, or it would be above `cutoff`."""
        merged, pencil, (u, whitening, cost, duals) = self.merged, self.merged.pencil, start
        live = np.flatnonzero((lower < upper) | (u != lower))
        part, own = pencil.part(live), merged.own_curvature(live)
        is_feasible, step = False, np.zeros(len(u))
        for number in range(_MOST_STEPS):
            if not is_feasible and number > _MOST_INFEASIBLE:
                break
            self._check_time()
            self.work += self._step_work(len(part[0]))
            slopes = (merged.own_slopes(u) + merged.weight * pencil.slopes(whitening))[live]
            hessian = merged.weight * curvature_on(part, whitening) + own
            if (
                aim := self._aim(u, live, slopes, hessian, (lower[live], upper[live]), duals)
            ) is None:
                break
            step[live], duals = aim[0] - u[live], aim[1]
            promise = -slopes @ step[live]
            if is_feasible and promise < -_UPHILL * merged.weight * (1 + abs(cost)):
                break  # the quadratic solve has failed, and u is not known to be the best
            if is_feasible and promise <= merged.weight / 4 and cost - promise > cutoff:
                break  # so near the optimum, a self-concordant cost falls by less than that
            stretches = np.linalg.eigvalsh(whitening @ pencil.change(step) @ whitening.T)
            length = 1.0 if stretches[0] > -_SHRINKING else _SHRINKING / -stretches[0]
            is_solved = is_feasible and promise <= _SOLVED * merged.weight * (1 + abs(cost))
            while True:
                moved = u + length * step
                moved[live] = aim[0] if length == 1 else moved[live]  # zeros must be exact
                if (whitening_there := pencil.whitening(moved)) is None or length < _SHORTEST:
                    return None
                cost_there = merged.cost(moved, whitening_there)
                if (
                    is_solved
                    or not is_feasible
                    or cost_there <= cost - _SUFFICIENT * length * promise
                ):
                    break
                length /= 2
            u, whitening, cost = moved, whitening_there, cost_there
            if is_solved:
                return Refit(u, whitening, cost, duals)
            is_feasible |= length == 1
        return None

    def quadratic(
        self, u: Floats, live: Ints, slopes: Floats, hessian: Floats, bounds: tuple[Floats, Floats]
    ) -> Program:
        """The model of the cost around u, on the `live` columns, with the others held."""
        merged, count = self.merged, len(live)
        rows = merged.rows[:, live] if len(merged.row_lower) else sp.csr_array((0, count))
        held = merged.rows @ u - rows @ u[live]
        curvature = hessian.diagonal() / merged.weight
        sizes = np.exp2(np.rint(-np.log2(np.where(curvature > 0, curvature, 1.0)) / 2))
        reach = abs(rows) @ sizes if len(held) else held
        return Program(
            Hessian.of_array(hessian),
            slopes - hessian @ u[live],
            0.0,
            *bounds,
            rows,
            merged.row_lower - held,
            merged.row_upper - held,
            sp.csr_array((0, count)),
            np.zeros(0),
            units=Scaling(
                sizes, 1 / np.where(reach > 0, reach, 1.0), np.zeros(0), 1 / merged.weight
            ),
        )

    def _aim(
        self,
        u: Floats,
        live: Ints,
        slopes: Floats,
        hessian: Floats,
        bounds: tuple[Floats, Floats],
        duals: Floats,
    ) -> tuple[Floats, Floats] | None:
        """The minimum of the quadratic model, and its row duals."""
        (low, high), here = bounds, u[live]
        aim = np.clip(here, low, high)
        if not len(duals):  # one solve will do, if the same bounds go on binding
            free = np.flatnonzero(
                (low < aim) & (aim < high) | (slopes * (here - low <= 0) < 0) & (low < high)
            )
            pull = slopes + hessian @ (aim - here)
            failed = 0
            if len(free):
                _, solved, failed = lapack.dposv(hessian[free[:, None], free], -pull[free])
                aim[free] += solved
            pull = slopes + hessian @ (aim - here)
            pull[free] = 0.0
            held_rightly = np.where(pull > 0, aim == low, (aim == high) | (pull == 0))
            if not failed and np.all(held_rightly & (low <= aim) & (aim <= high)):
                return aim, duals
        solver = ConvexSolver(self.quadratic(u, live, slopes, hessian, bounds))
        solution = solve_accurately(
            solver,
            low,
            high,
            Guess(np.clip(here, low, high), duals, slopes - duals @ solver.program.rows),
        )
        self.work += solver.work + _QUADRATIC_SOLVE
        return (solution.z, solution.row_duals) if solution.solved else None

    def _step_work(self, vectors: int) -> float:
        side = self.merged.pencil.side
        return _STEP + (vectors**3 + vectors**2 * side + 5 * side**3) / _PRODUCTS_FOR_A_UNIT
