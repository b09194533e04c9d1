"""Relaxators that solve a convex program at each node. Between them they take every model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcard.exact.big_m import box_from_constraints
from cvxcard.exact.dual.coupling import Losses, Squares
from cvxcard.exact.dual.proximal_method import NEWTON_STEPS
from cvxcard.exact.nodes.domain import Domain
from cvxcard.exact.nodes.plug_ins import Relaxed
from cvxcard.exact.nodes.work_limit import Budget, cholesky_work, convex_work
from cvxcard.exact.rewriting import Rewriting, rewrite, row_units
from cvxcard.model.epigraphs import is_lowered_here
from cvxcard.model.model import Model
from cvxcard.model.program import Program
from cvxcard.model.scaling import Scaling
from cvxcard.model.solution import Solution
from cvxcard.model.standard_form import Cone
from cvxcard.running.relaxation import relax
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.simplex import linear_solver
from cvxcard.subproblems.support import solve_accurately
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY, LOW_ACCURACY

_WIDEST_FIT = 500  # columns; the data is made dense
_WEAK_RIDGE = 0.01  # of the curvature: its perspective gains less than a slower node costs
_MARGIN = 10.0  # times Newton's decrement, which is about twice what is left to gain


class _Solved(NamedTuple):
    """Counting a unit often leaves a child with its parent's bounds, and so with its answer."""

    lower: Floats
    upper: Floats
    answer: Any

    def holds_for(self, lower: Floats, upper: Floats) -> bool:
        return np.array_equal(self.lower, lower) and np.array_equal(self.upper, upper)


class HullRelaxator:
    """The convex model on the span of the allowed disjuncts, plus the prices that are certain.

    It needs no bounds on the entries, but sees a limit only once that is used up.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._work = budget, convex_work(budget.run.model.program)
        program, rules = budget.run.model.program, budget.run.model.rules
        self._hull = rules.relaxed_bounds(program)

    def bound(self, domain: Domain, warm: tuple[Any, ...] | None) -> Relaxed | None:
        bounds = domain.bounds()
        parent = warm if isinstance(warm, _Solved) and isinstance(warm.answer, Solution) else None
        if parent and parent.holds_for(*bounds):
            solution = parent.answer
        elif warm is None and all(map(np.array_equal, bounds, self._hull)):
            solution = self._relaxation()
        elif self._budget.allows_node(self._work):
            guess = parent.answer.guess if parent and parent.answer.solved else None
            with self._budget.charging(self._work):
                solution = solve_accurately(self._budget.run.solver, *bounds, guess)
        else:
            solution = None
        if solution is None:
            return None
        z = solution.z if solution.solved else self._some_point(solution, *bounds)
        cost = solution.value if solution.solved else -np.inf
        return Relaxed(
            solution.bound + domain.least_price(), z, cost, None, _Solved(*bounds, solution)
        )

    def _relaxation(self) -> Solution | None:
        budget, run, model = self._budget, self._budget.run, self._budget.run.model
        is_allowed = budget.allows_relaxation(self._work)
        if run.best and not model.program.cones and model.program.has_quadratic_cost:
            relax(run, cheaply=True)
        if run.relaxation is not None and run.relaxation.status != "failed":
            return run.relaxation
        if not is_allowed:
            return None
        with budget.charging(self._work):
            return relax(run)

    def _some_point(self, solution: Solution, lower: Floats, upper: Floats) -> Floats:
        """A point to branch by, where the solve gave none."""
        origin = np.zeros(len(lower))
        if solution.status == "unbounded":
            solution = self._budget.run.solver.solve(lower, upper, linear=origin)
        return solution.z if solution.solved else np.clip(origin, lower, upper)


class BigMRelaxator:
    """The rewriting with fractional binaries, and perspective cones for the cost's diagonal."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._work = budget, convex_work(budget.run.model.program)

    @cached_property
    def _rewritten(self) -> tuple[Rewriting, ConvexSolver] | None:
        """None unless the binaries tie most counted columns, through bounds or a diagonal."""
        run, model = self._budget.run, self._budget.run.model
        box, columns = box_from_constraints(model), model.rules.columns
        tied = ~box.missing | (model.program.hessian.separable > 0)
        if 2 * np.count_nonzero(tied[columns]) <= len(columns):
            return None
        rewriting = rewrite(model, box)
        program = _in_perspective(rewriting)
        self._work = convex_work(program)
        self._budget.charge(self._work)
        return rewriting, linear_solver(run.solver_for(program))

    def bound(self, domain: Domain, warm: tuple[Any, ...] | None) -> Relaxed | None:
        if not self._budget.allows_node(self._work) or self._rewritten is None:
            return None
        (rewriting, solver), size = self._rewritten, len(domain.lower)
        before, (lower, upper, row_lower) = solver.work, rewriting.within(domain, solver.program)
        solution = solver.solve(lower, upper, row_lower=row_lower)
        self._budget.charge(max(solver.work - before, 0.0 if solver.is_exact else self._work))
        if solution.bound == -np.inf:
            return None
        z = solution.z if solution.solved else np.zeros(solver.program.size)
        binaries = z[rewriting.binary]
        fractionality = np.where(
            np.minimum(binaries, 1 - binaries) > LOW_ACCURACY, binaries * (1 - binaries), 0.0
        )
        scores = np.bincount(rewriting.slot, fractionality, domain.rules.size).astype(float)
        return Relaxed(solution.bound, z[:size], scores=scores)


def _in_perspective(rewriting: Rewriting) -> Program:
    """If z equals r unless y is on, (z - r)^2 becomes a column s with s y >= (z - r)^2."""
    program, rules, sizes = rewriting.program, rewriting.model.rules, rewriting.sizes
    diagonal, identity = program.hessian.separable, sp.eye_array(program.size, format="csr")
    zeros = (rewriting.stand_in[0] == 0) & (rules.low[0] == rules.high[0])
    slots = np.intersect1d(np.flatnonzero(zeros & (diagonal[rules.columns] > 0)), rewriting.slot)
    columns, zero, count = rules.columns[slots], rules.low[0, slots], len(slots)
    places = (np.ones(len(rewriting.slot)), (rewriting.slot, rewriting.binary))
    on = sp.csr_array(places, shape=(rules.size, program.size))[slots]
    weight, unit, taken = diagonal[columns], sizes[columns], np.zeros(program.size)
    taken[columns] = weight
    program = replace(
        program,
        hessian=program.hessian.plus_diagonal(-taken),
        linear=program.linear + (weight * zero) @ identity[columns],
        constant=program.constant - weight @ zero**2 / 2,
    ).with_columns(np.full(count, -np.inf), np.full(count, np.inf), weight * unit**2 / 2)
    if count:  # |(s - y, 2 (z - r))| <= s + y, in the columns' scaled units
        own, moved = sp.eye_array(count), sp.diags_array(2 / unit) @ identity[columns]
        rows = sp.csr_array(sp.block_array([[on, own], [-on, own], [moved, None]]))
        offset = np.column_stack([np.zeros((count, 2)), -2 * zero / unit]).ravel()
        by_cone = np.arange(3 * count).reshape(3, count).T.ravel()
        program = program.with_cones(rows[by_cone], offset, (Cone("second_order", 3),) * count)
    sizes, scaling = np.append(sizes, np.ones(count)), rewriting.model.program.scaling
    rows = row_units(program.rows, sizes, np.append(rewriting.integer, np.zeros(count, bool)))
    cones = np.append(scaling.cones, np.ones(3 * count))
    return replace(program, units=Scaling(sizes, rows, cones, scaling.cost))


def is_plain_fit(model: Model) -> bool:
    """Smooth losses with no constraint but bounds, and no ridge term worth a perspective."""
    structure, program = model.structure, model.structure.program
    if not structure.losses or model.integer.any() or program.hessian.deficit.any():
        return False
    if (
        structure.has_cones
        or structure.hinges
        or len(structure.breakpoints.at)
        or len(program.row_lower)
    ):
        return False
    if not all(is_lowered_here(loss.curve) for loss in structure.losses):
        return False  # other curves may bend without bound, so a short step proves nothing
    if not program.size <= min(_WIDEST_FIT, sum(len(loss.offset) for loss in structure.losses)):
        return False
    curvature, counted = np.zeros(program.size), model.rules.columns
    for loss in structure.losses:
        with np.errstate(all="ignore"):  # zero may lie outside its domain
            weights = loss.weights * loss.curve.envelope(loss.offset)
            curvature[loss.columns] += weights @ (loss.matrix * loss.matrix)
    return not np.any(program.hessian.separable[counted] > _WEAK_RIDGE * curvature[counted])


class FitRelaxator:
    """The hull's bound for a model that `is_plain_fit`: Newton's method on the allowed entries.

    As in Furnival and Wilson's leaps and bounds, it branches on the entry that is missed most.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, structure = budget, budget.run.model.structure
        self._program = program = structure.program
        squares = Squares(program.hessian).restricted(np.arange(program.size))
        self._terms = [squares, *map(Losses, structure.losses)]
        self._first_hessian: Floats | None = None

    def bound(self, domain: Domain, warm: tuple[Any, ...] | None) -> Relaxed | None:
        lower, upper = (side[: self._program.size] for side in domain.bounds())
        parent = warm if isinstance(warm, _Solved) and isinstance(warm.answer, Relaxed) else None
        if parent and parent.holds_for(lower, upper):
            fit: Relaxed | None = parent.answer
        else:
            best = self._budget.run.best
            start = best.solution.z if best else np.zeros(len(domain.lower))
            fit = self._fit(lower, upper, (parent.answer.z if parent else start).copy())
        if fit is None:
            return None
        return fit._replace(bound=fit.bound + domain.least_price(), warm=_Solved(lower, upper, fit))

    @np.errstate(all="ignore")  # a step may leave a loss's domain, and is then halved
    def _fit(self, lower: Floats, upper: Floats, z: Floats) -> Relaxed | None:
        """None where the fit leaves its bounds, is singular, or runs off to infinity."""
        free, x = np.flatnonzero(lower < upper), z[: len(lower)]
        height = sum(term.height for term in self._terms)
        work = 150 + cholesky_work(len(free)) + len(free) ** 2 * height / 1e4
        if not len(free) or not self._budget.allows_relaxation(NEWTON_STEPS * work):
            return None
        moved = np.where(lower < upper, 0.0, lower - x)
        if self._first_hessian is not None:  # the free entries make up for those now fixed
            rows = self._first_hessian[free]
            moved[free] = -lapack.dposv(rows[:, free], rows @ moved)[1]
        x += moved
        cost, step = np.inf, np.zeros(len(free))
        for _ in range(NEWTON_STEPS):
            self._budget.charge(work)
            value, gradient, hessian = self._expansion(x, free)
            if not value <= cost:
                step /= 2
                x[free] += step
                continue
            cost, (factor, step, failed) = value, lapack.dposv(hessian, gradient)
            if failed or (decrement := step @ gradient) <= ACCURACY * abs(cost):
                break
            x[free] -= step
        else:
            return None
        if failed or np.any((x < lower)[free] | (x > upper)[free]):
            return None
        if self._first_hessian is None:
            self._first_hessian = self._expansion(x, np.arange(len(x)))[2]
        scores = np.zeros(len(x))
        scores[free] = x[free] ** 2 / lapack.dpotri(factor)[0].diagonal()
        counted = self._budget.run.model.rules.columns
        return Relaxed(cost - _MARGIN * decrement, z, cost, scores[counted])

    def _expansion(self, x: Floats, free: Ints) -> tuple[float, Floats, Floats]:
        """The cost, and its gradient and Hessian in the free columns."""
        tangents = [term.tangent(x) for term in self._terms]
        gradient = self._program.linear + sum(tangent.slope for tangent in tangents)
        value = self._program.constant + sum(tangent.level for tangent in tangents) + gradient @ x
        hessian = np.sum([term.curvature(x, free) for term in self._terms], axis=0)
        return float(value), gradient[free], hessian
