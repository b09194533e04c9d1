"""Newton's method for a log-determinant within bounds and linear rows.

It starts from any u at which M is positive definite. Its steps aim at the constraints and stop
short of where M would turn singular, so the first full step makes the point feasible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcard.model.hessian import Hessian
from cvxcard.model.program import Program
from cvxcard.model.scaling import Scaling
from cvxcard.model.solution import Guess
from cvxcard.running.run import GRACE, Run, Stop, Unsuited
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
_SCALES = (1.0, 1e3, 1e6, 1e-3, 0.0)  # of the first point, until one outweighs or spares the offset
# Units of work: the calls of one step and of one quadratic solve, and products in dense algebra.
_STEP, _QUADRATIC_SOLVE, _PRODUCTS_FOR_A_UNIT = 150, 700, 10_000


class Iterate(NamedTuple):
    u: Floats
    whitening: Floats
    cost: float  # without the prices
    row_duals: Floats


class Newton:
    def __init__(self, merged: Merged, run: Run) -> None:
        self.merged, self._run, self.work = merged, run, 0.0

    def iterate_at(self, u: Floats) -> Iterate | None:
        """None unless M is positive definite."""
        if (whitening := self.merged.pencil.whitening(u)) is None:
            return None
        duals = np.zeros(len(self.merged.row_lower))
        return Iterate(u, whitening, self.merged.cost(u, whitening), duals)

    def interior_point(self) -> Iterate:
        """Each column that only adds to M takes part."""
        merged, pencil, size = self.merged, self.merged.pencil, len(self.merged.lower)
        balance = np.bincount(pencil.owners, pencil.signs, size)
        direction = np.sign(balance) * (np.abs(balance) == pencil.ranks)
        # Where a cost holds such a column back, start at about its best value.
        slopes = merged.own_slopes(np.zeros(size)) * direction
        sizes = np.where(slopes > 0, merged.weight / np.where(slopes > 0, slopes, 1.0), 1.0)
        room = np.where(direction > 0, merged.upper, -merged.lower)
        sizes = np.where(room > 0, np.minimum(sizes, room), sizes)
        for scale in _SCALES:
            if (found := self.iterate_at(scale * sizes * direction + 0.0)) is not None:
                return found
        raise Unsuited("no point inside the determinant's domain is at hand")

    def fit(
        self, start: Iterate, lower: Floats, upper: Floats, cutoff: float = np.inf
    ) -> Iterate | None:
        """The best u within these bounds. None if none is found, or it would be above `cutoff`."""
        merged, pencil, here = self.merged, self.merged.pencil, start
        live = np.flatnonzero((lower < upper) | (start.u != lower))
        if not len(live):  # nothing can move
            activity = merged.rows @ start.u
            holds = np.allclose(activity, activity.clip(merged.row_lower, merged.row_upper), atol=0)
            return start if holds and start.cost <= cutoff else None
        part, own = pencil.part(live), merged.own_curvature(live)
        is_feasible, vectors = False, len(part[0])
        products = vectors**3 + vectors**2 * pencil.side + 5 * pencil.side**3
        for number in range(_MOST_STEPS):
            if not is_feasible and number > _MOST_INFEASIBLE:
                break
            if self._run.seconds_left() + GRACE <= 0:
                raise Stop
            self.work += _STEP + products / _PRODUCTS_FOR_A_UNIT
            slopes = merged.slopes(here.u, here.whitening)[live]
            hessian = merged.weight * curvature_on(part, here.whitening) + own
            aim = self._aim(here, live, slopes, hessian, (lower[live], upper[live]))
            if aim is None:
                break
            target = here.u.copy()
            target[live], duals = aim
            # Until the constraints hold, any step towards them will do.
            fall = float(slopes @ (here.u - target)[live]) if is_feasible else -np.inf
            scale = merged.weight * (1 + abs(here.cost))
            if is_feasible and fall < -_UPHILL * scale:
                break  # the quadratic solve has failed, and u is not known to be the best
            if is_feasible and fall <= merged.weight / 4 and here.cost - fall > cutoff:
                break  # so near the optimum, a self-concordant cost falls by less than that
            is_solved = is_feasible and fall <= _SOLVED * scale
            moved = self._line_search(here, target, -np.inf if is_solved else fall)
            if moved is None:
                break
            here, is_feasible = moved._replace(row_duals=duals), is_feasible or moved.u is target
            if is_solved:
                return here
        return None

    def _line_search(self, here: Iterate, target: Floats, fall: float) -> Iterate | None:
        """Armijo's rule. A full step ends on `target` itself, so that its zeros are exact."""
        step, whitening = target - here.u, here.whitening
        lowest = np.linalg.eigvalsh(whitening @ self.merged.pencil.change(step) @ whitening.T)[0]
        length = 1.0 if lowest > -_SHRINKING else _SHRINKING / -lowest
        while length >= _SHORTEST:
            there = self.iterate_at(target if length == 1 else here.u + length * step)
            if there is None or there.cost <= here.cost - _SUFFICIENT * length * fall:
                return there
            length /= 2
        return None

    def _aim(
        self,
        here: Iterate,
        live: Ints,
        slopes: Floats,
        hessian: Floats,
        bounds: tuple[Floats, Floats],
    ) -> tuple[Floats, Floats] | None:
        """The minimum of the quadratic model on the `live` columns, and its row duals."""
        merged, (low, high), u, duals = self.merged, bounds, here.u[live], here.row_duals
        inside, free = np.clip(u, low, high), np.flatnonzero(low < high)
        if not len(duals) and len(free):  # in a graph no bound binds, and one solve will do
            aim, pull = inside.copy(), slopes + hessian @ (inside - u)
            _, step, failed = lapack.dposv(hessian[free[:, None], free], -pull[free])
            aim[free] += step
            if not failed and np.all((low <= aim) & (aim <= high)):
                return aim, duals
        rows, curvature = merged.rows[:, live], hessian.diagonal() / merged.weight
        held = merged.rows @ here.u - rows @ u
        sizes = np.exp2(np.rint(-np.log2(np.where(curvature > 0, curvature, 1.0)) / 2))
        reach = abs(rows) @ sizes
        model = Program(
            Hessian.of_array(hessian),
            linear=slopes - hessian @ u,
            constant=0.0,
            lower=low,
            upper=high,
            rows=rows,
            row_lower=merged.row_lower - held,
            row_upper=merged.row_upper - held,
            cone_rows=sp.csr_array((0, len(live))),
            cone_offset=np.zeros(0),
            units=Scaling(sizes, 1 / np.where(reach > 0, reach, 1), np.zeros(0), 1 / merged.weight),
        )
        solver = ConvexSolver(model)
        solution = solve_accurately(solver, low, high, Guess(inside, duals, slopes - duals @ rows))
        self.work += solver.work + _QUADRATIC_SOLVE
        return (solution.z, solution.row_duals) if solution.solved else None
