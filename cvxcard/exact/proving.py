"""The last stage of a solve: the bound at the root, and the tree with the plug-ins that suit."""

from __future__ import annotations

import math

import numpy as np

from cvxcard.exact.big_m import box_from_constraints
from cvxcard.exact.branch_and_bound import BranchAndBound
from cvxcard.exact.dual.decomposition import has_lagrangian, structure_of, written_splits
from cvxcard.exact.dual.relaxator import LagrangianRelaxator
from cvxcard.exact.mip_proof import look_for_support, prove_by_mip
from cvxcard.exact.nodes.domain import whole_domain
from cvxcard.exact.nodes.plug_ins import Relaxator
from cvxcard.exact.nodes.work_limit import LEAST_WORK, UNNOTICED, Budget, convex_work
from cvxcard.exact.primal import BigMRelaxator, FitRelaxator, HullRelaxator, is_plain_fit
from cvxcard.exact.quadratic.subtree import SMALL, CompiledSolver, suits_compiled_tree
from cvxcard.model.csr import row_entries
from cvxcard.model.model import Model
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS, suitable_solvers

_PATIENCE = 1e6  # work for a tiny model or one without a point, and before a MIP solver is called
_TINY = 1024  # leaves; up to here a tree is about as quick as a search
_FEW = 24  # counted columns or groups, or integers: a patient tree mostly ends, or finds better


def root_bound(run: Run) -> None:
    """Raise the bound cheaply. It may be called again once there is a better point."""
    model = run.model
    if run.finished or model.sets or not model.provable:
        return
    budget = Budget(run, _at_least(run, 0.0) / 2)
    is_done = run.perspective is not None and run.bound > -math.inf  # by the search, its own way
    if not is_done and (root := whole_domain(model).propagated()):
        for relaxator in _quick_relaxators(budget):
            if (relaxed := relaxator.bound(root, None)) is not None:
                run.raise_bound(min(relaxed.bound, run.cost))
                run.root = relaxed.warm
                break


def prove(run: Run, work: float) -> None:
    """Search the tree for about this much counted work. It may also find better points."""
    model, patience = run.model, _PATIENCE * run.options.effort
    if run.finished or model.sets:
        return
    run.log.line(f"Tree: {describe_proof(model)}.")
    if work == math.inf:
        _search_to_the_end(run)
    elif is_tiny(model, run.options.effort) or _has_few_choices(model):
        _search(Budget(run, max(work, patience), patient=True))
    elif model.provable or run.best is None:
        if run.best is None:
            look_for_support(run, patience)
        _search(Budget(run, _at_least(run, work) if run.best else max(work, patience)))
    run.root = None
    run.record_best()


def describe_proof(model: Model) -> str:
    is_compiled = suits_compiled_tree(model)
    if is_plain_fit(model):
        return "branch and bound, where each node is the fit on the entries that it allows"
    if is_compiled and model.program.size + len(model.program.row_lower) <= SMALL:
        return "branch and bound on perspective relaxations, by a compiled active-set method"
    if has_lagrangian(model):
        return "branch and bound on perspective bounds, from Newton's method on a working set"
    if is_compiled or not suitable_solvers(model.program, None):
        return "branch and bound from convex relaxations"
    return "branch and bound from convex relaxations, and for a full proof the best MIP solver"


def is_tiny(model: Model, effort: float = 1.0) -> bool:
    """By a rough count of the leaves: each limit's choices, times those under none."""
    rules, most = model.rules, math.log2(_TINY * effort)
    if model.sets or len(rules.most) > _TINY:
        return False
    bits, limited = 0.0, np.zeros(len(rules.prices), bool)
    for limit in np.argsort(rules.most):
        indicators, weight = row_entries(rules.weights, limit)
        if rules.most[limit] < np.inf and len(indicators) and weight.min() > 0:
            fresh = np.count_nonzero(~limited[indicators])
            # With prices or minimum sizes, a smaller support can be the better one.
            largest = fresh // 2 if rules.prices.any() or len(rules.sizes.size) else fresh
            taken = int(np.clip(rules.most[limit] / weight.min(), 0, largest))
            bits += math.log2(math.comb(fresh, taken))
            limited[indicators] = True
    covered = np.unique(rules.slot[limited[rules.entries.indicator]])
    bits = min(bits + rules.size - len(covered), rules.size)
    if model.integer.any():
        lower, upper = (side[model.integer] for side in model.program.implied_bounds)
        bits += np.log2(np.maximum(upper - lower, 0) + 1).sum()
    return bool(bits <= most)


def _has_few_choices(model: Model) -> bool:
    rules = model.rules
    counted = rules.size / rules.members.mean() if rules.has_groups else rules.size
    return bool(max(counted, model.integer.sum()) <= _FEW)


def _search(budget: Budget, relaxators: list[Relaxator] | None = None) -> None:
    if not budget.run.finished:
        solver = CompiledSolver(budget) if suits_compiled_tree(budget.run.model) else None
        BranchAndBound(budget, relaxators or _relaxators(budget), solver).search()


def _search_to_the_end(run: Run) -> None:
    """A MIP solver gets the model if the user names one, or if only convex solves bound it."""
    model, budget = run.model, Budget(run, math.inf)
    relaxators, is_named = _relaxators(budget), run.options.solver in MIP_SOLVERS
    if is_named or not (suits_compiled_tree(model) or _is_quick(relaxators[0])):
        # The tree may be done first, and the cost of its first point may bound the entries.
        needs_point = run.best is None and box_from_constraints(model).missing.any()
        if needs_point or not (is_named or model.program.is_linear):
            _search(Budget(run, _PATIENCE * run.options.effort))
        if run.best and not run.finished and budget.allows(convex_work(model.program)):
            relax(run)  # a solver that runs out of time may not get that far
        prove_by_mip(run)
    _search(budget, relaxators)


def _is_quick(relaxator: Relaxator) -> bool:
    if isinstance(relaxator, LagrangianRelaxator):
        return relaxator.is_of_use
    return isinstance(relaxator, FitRelaxator)


def _relaxators(budget: Budget) -> list[Relaxator]:
    """Those that apply, from the strongest for its work to the one that takes every node."""
    model, found = budget.run.model, list[Relaxator]()
    if is_plain_fit(model):
        found.append(FitRelaxator(budget))
    if has_lagrangian(model):
        found.append(LagrangianRelaxator(budget))
    if not (suits_compiled_tree(model) or is_tiny(model)):
        found.append(BigMRelaxator(budget))
    return [*found, HullRelaxator(budget)]


def _quick_relaxators(budget: Budget) -> list[Relaxator]:
    model, hull = budget.run.model, HullRelaxator(budget)
    if is_plain_fit(model):
        return [FitRelaxator(budget), hull]
    if not has_lagrangian(model) or (structure := structure_of(model)) is None:
        return [hull]
    if any(split.diagonal[model.rules.columns].any() for split in written_splits(structure)):
        return [LagrangianRelaxator(budget, extracting=False), hull]
    return [hull]


def _at_least(run: Run, work: float) -> float:
    """A tree gets at least the work of a convex solve, within limits."""
    floor = float(np.clip(convex_work(run.model.program), LEAST_WORK, UNNOTICED))
    return max(work, floor * run.options.effort)
