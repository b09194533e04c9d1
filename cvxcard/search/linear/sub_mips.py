"""Large neighbourhood search: HiGHS on sub-MIPs, in which most integer columns are held.

RENS frees those that are fractional in the relaxation (Berthold, "RENS: The Optimal Rounding").
RINS frees those on which the best point and the relaxation disagree (Danna, Rothberg and Le Pape,
"Exploring Relaxation Induced Neighborhoods to Improve MIP Solutions"). This departs in adding
those with the least reduced costs, and in freeing only the nearest to a seed. That gives a window
of periods, a few neighbouring depots, or one plant's whole day.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import with_short_indices
from cvxcard.search import settings
from cvxcard.search.linear.milp import Milp
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY


def round_relaxation(milp: Milp) -> None:
    """RENS. Where it finds no point, more columns are freed."""
    run, z = milp.run, milp.root.z
    if run.model.rules.allows(milp.rewriting.support(up := np.ceil(z - ACCURACY))):
        milp.offer(up)
    fractional = _disputed(milp, np.rint(z))
    for pool in settings.POOLS[:-1]:
        free = _ranked(milp, fractional)[: pool * fractional.sum()]
        if (
            run.finished
            or milp.branch(*_holding(milp, z, free), settings.FOR_A_SUB_MIP).z is not None
        ):
            return


def solve_whole(milp: Milp, work: float, thorough: bool) -> None:
    """With tangents, each answer shows where more are needed, until one is priced right."""
    run, budget = milp.run, milp.work + work
    while not run.finished and milp.work < budget:
        answer = milp.branch_whole(budget - milp.work, thorough)
        if not answer.is_complete or answer.z is None or not milp.refine(answer.z):
            return


def improve_by_sub_mips(milp: Milp, work: float) -> None:
    """RINS. The sub-MIPs grow while HiGHS closes them, up to the whole program."""
    run, count, graph = milp.run, int(milp.integer.sum()), _graph(milp)
    size = min(settings.FIRST_SUB_MIP, count / 3 + 1)
    budget = milp.work + work
    gained_at = milp.work
    while run.best and not (run.finished or milp.is_exhausted) and milp.work < budget:
        left = budget - milp.work
        if size >= count / 2 and not milp.was_whole and left >= milp.branching_work:
            solve_whole(milp, left, thorough=False)
            continue
        z, before, began = milp.incumbent(), run.cutoff, milp.work
        disputed = _disputed(milp, z)
        patience = run.options.effort * settings.SUB_MIP_PATIENCE * max(100 * run.gap, 1.0)
        if not disputed.any() or milp.work - gained_at > patience:
            return
        taken = int(min(size, count / 2 + 1))
        pool = min(run.rng.choice(settings.POOLS) * max(disputed.sum(), taken), count)
        candidates = _ranked(milp, disputed)[: int(pool)]
        distance = _distances(graph, run.rng.choice(np.flatnonzero(disputed)), run.rng)
        free = candidates[np.argsort(distance[candidates], kind="stable")[:taken]]
        nodes = min(run.options.effort * settings.FOR_A_SUB_MIP, left)
        answer = milp.branch(*_holding(milp, z, free), nodes, start=z)
        run.check_time()
        was_misled = answer.z is not None and milp.refine(answer.z)
        if run.cost < before:
            gained_at = milp.work
        elif answer.is_complete and not was_misled:
            was_cheap = milp.work - began < settings.FOR_A_SUB_MIP / 2
            size *= 2 if was_cheap else settings.SUB_MIP_GROWTH
        if not answer.is_complete:
            size = max(taken / 2, settings.LEAST_SUB_MIP)


def _disputed(milp: Milp, z: Floats) -> Bools:
    return milp.integer & (np.abs(z - milp.root.z) > ACCURACY)


def _ranked(milp: Milp, first: Bools) -> Ints:
    """The integer columns: these first, and then the cheapest to move."""
    columns, rates = np.flatnonzero(milp.integer), np.abs(milp.root.reduced)
    return columns[np.argsort(np.where(first, -1.0, rates)[columns], kind="stable")]


def _graph(milp: Milp) -> Any:
    """Columns and then rows, with an edge as long as its row for each matrix entry."""
    rows = milp.program.rows
    edges = sp.diags_array(np.diff(rows.indptr) * 1.0) @ abs(rows).sign()
    return with_short_indices(sp.csr_array(sp.block_array([[None, edges.T], [edges, None]])))


def _distances(graph: Any, seed: int, rng: np.random.Generator) -> Floats:
    from scipy.sparse.csgraph import dijkstra

    # By chance a long row is one step, which spans a period, or many, which follows a plant.
    graph = graph.copy()
    graph.data = graph.data ** rng.random() * (1 + rng.random(graph.nnz))
    return np.asarray(dijkstra(graph, indices=seed))


def _holding(milp: Milp, z: Floats, free: Ints) -> tuple[Floats, Floats]:
    """Bounds that hold the other integer columns at z, and their entries in their disjuncts."""
    program, rewriting, rules = milp.program, milp.rewriting, milp.run.model.rules
    held = milp.integer.copy()
    held[free] = False
    picked = np.arange(len(rules.low))[:, None] == rewriting.support(z)
    undecided = np.bincount(rewriting.slot, ~held[rewriting.binary], rules.size) > 0
    lower, upper = rules.hull(rules.present & (picked | undecided), program.lower, program.upper)
    return np.where(held, np.rint(z), lower), np.where(held, np.rint(z), upper)
