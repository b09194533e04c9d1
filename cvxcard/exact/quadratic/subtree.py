"""The compiled tree as a subtree solver: which nodes it takes, and how it takes cones."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxcard.exact.nodes.domain import Domain
from cvxcard.exact.nodes.extremes import Extremes
from cvxcard.exact.nodes.plug_ins import Relaxed, Subtree
from cvxcard.exact.nodes.work_limit import Budget, convex_work
from cvxcard.exact.quadratic.form import has_form
from cvxcard.exact.quadratic.perspective import search_by_perspective, setup_work
from cvxcard.exact.quadratic.secants import (
    Heads,
    cone_multipliers,
    has_linear_cost,
    heads_of,
    without_cones,
)
from cvxcard.exact.quadratic.tree import Subproblem
from cvxcard.model.model import Model
from cvxcard.utilities.arrays import Floats

# Columns and rows, up to which the compiled tree takes a node.
SMALL = 400  # at once: it solves such a root sooner than NumPy does
_COMPACT = 1000  # from the Lagrangian: its nodes are then several times cheaper
_LARGEST = 4000  # from a weaker relaxator, for a full proof: each dense matrix then takes 128 MB
_SECANT_ERROR = 0.1  # of the gap at a subtree's root: beyond it a head's range is halved


def suits_compiled_tree(model: Model) -> bool:
    """Whether it takes the model's nodes once they are small enough."""
    if not has_form(model) or (heads := heads_of(model)) is None:
        return False
    if not len(heads.row):
        return model.program.has_quadratic_cost
    # Quadratic constraints beside a quadratic cost or prices do better where each node has its own
    # multipliers.
    return has_linear_cost(model) or bool(heads.varies.any())


class CompiledSolver:
    """For a model that `suits_compiled_tree`."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._run, self._heads = budget, budget.run, heads_of(budget.run.model)
        self._has_failed = False

    def search(self, domain: Domain, relaxed: Relaxed | None) -> Subtree | None:
        model, (lower, upper) = self._run.model, domain.bounds()
        size = int(np.count_nonzero(lower < upper)) + len(model.program.row_lower)
        largest = SMALL if relaxed is None or self._budget.work < math.inf else _LARGEST
        if relaxed is not None and relaxed.multipliers is not None:
            # Here a breakpoint is a column and two rows, outside the perspective, so the bound is
            # weaker.
            largest = 0 if len(model.structure.breakpoints.at) else _COMPACT
        if self._has_failed or size > largest or not self._budget.allows(setup_work(size)):
            return None
        if not model.program.cones:
            return search_by_perspective(self._subproblem(model, domain, relaxed))
        assert self._heads is not None
        return self._search_conic(domain, relaxed, self._heads) if self._run.best else None

    def _search_conic(self, domain: Domain, relaxed: Relaxed | None, heads: Heads) -> Subtree:
        run, model = self._run, self._run.model
        lower, upper = self._ranges
        domain = replace(
            domain, lower=np.maximum(domain.lower, lower), upper=np.minimum(domain.upper, upper)
        )
        low, high = heads.ends(domain.lower, domain.upper)
        multipliers = cone_multipliers(run, heads) if np.isfinite(high).all() else np.zeros(0)
        if not multipliers.any():
            self._has_failed = True
            return (domain,)
        program = replace(model.program, lower=domain.lower, upper=domain.upper)
        cost, target = run.cost, math.inf
        if has_linear_cost(model):  # only better points matter
            target = run.cutoff
            most = np.array([target - program.constant])
            program = program.with_rows(program.linear[None], np.array([-np.inf]), most)
        surrogate = replace(model, program=without_cones(program, heads, multipliers), smooth=None)

        errors = multipliers * (high - low) ** 2 / 4 / np.where(high > 0, low + high, 1.0)
        is_root = True
        for bound in search_by_perspective(self._subproblem(surrogate, domain, relaxed)):
            yield min(bound, target)
            if run.cost < cost:  # the multipliers and the target are out of date
                return (domain,)
            if is_root and bound > -math.inf:
                if errors.max() > _SECANT_ERROR * (cost - bound):
                    return domain.halved(int(heads.column[np.argmax(errors)]))
                is_root = False
        return None

    @cached_property
    def _ranges(self) -> tuple[Floats, Floats]:
        """Bounds on z, with each varying head between its extremes."""
        assert self._heads is not None
        program, columns = self._run.model.program, self._heads.column[self._heads.varies]
        lower, upper = program.lower.copy(), program.upper.copy()
        work = 2 * len(columns) * convex_work(program)
        if len(columns) and self._budget.allows(work):
            extremes = Extremes(self._run)
            for column in columns:
                lower[column] = max(lower[column], extremes.of(column, 1.0))
                upper[column] = max(min(upper[column], extremes.of(column, -1.0)), lower[column])
            self._budget.charge(work)
        return lower, upper

    def _subproblem(self, model: Model, domain: Domain, relaxed: Relaxed | None) -> Subproblem:
        """It starts from the relaxed point and its multipliers, or else from the best point."""
        best, height = self._run.best, len(model.program.row_lower)
        z, rows, limits = np.zeros(model.program.size), np.zeros(0), np.zeros(len(model.rules.most))
        if relaxed is not None and relaxed.multipliers is not None:
            z, (rows, limits) = relaxed.z, relaxed.multipliers
        elif best is not None:
            z, rows = best.solution.z, -best.solution.row_duals
        rows = rows if len(rows) == height else np.zeros(height)
        return Subproblem(self._budget, model, domain.allowed, (z, rows, limits))
