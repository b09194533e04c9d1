"""What one solve of a problem with Parameters leaves for the next, as in a back-test."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from cvxcard.bridge.parse import Parser
from cvxcard.model.model import Model
from cvxcard.model.solution import Solution
from cvxcard.running.options import Options
from cvxcard.running.relaxation import bound_by_rules, relax
from cvxcard.running.run import Neighbour, Run, Stop

_ATTRIBUTE = "_cvxcard_kept"


@dataclass(eq=False)
class Kept:
    parser: Parser
    loose: Solution | None = None  # the last relaxation, if it obeyed the rules

    def __reduce__(self) -> Any:
        """A copy of the problem, pickled or not, starts afresh."""
        return type(None), ()


def kept_for(problem: cp.Problem, keep_sets: bool) -> Kept:
    """It lives on the problem, as CVXPY's own cache does, and so goes when that goes."""
    kept = getattr(problem, _ATTRIBUTE, None)
    if kept is None or kept.parser.problem is not problem:
        kept = Kept(Parser(problem, keep_sets=keep_sets))
        if problem.parameters() and kept.parser.is_lasting:
            setattr(problem, _ATTRIBUTE, kept)
    return kept


def loose_solution(run: Run) -> Solution | None:
    """The run's relaxation, if the rules did not bind."""
    model, relaxation = run.model, run.relaxation
    if relaxation is None or not relaxation.solved or model.ratio or model.sets:
        return None
    if model.integer.any() or model.rules.prices.any():
        return None
    support = model.rules.support_of(relaxation.z, model.negligible)
    inside = (model.rules.distances(relaxation.z).min(axis=0) <= model.negligible).all()
    return relaxation if inside and model.rules.allows(support) else None


def solve_loose(
    model: Model, last: Solution | None, options: Options, started: float
) -> Run | None:
    """A finished run, if the rules still do not bind. Otherwise the search starts as it would."""
    if last is None or options.solver or options.solver_options or options.verbose:
        return None
    if (len(last.z), len(last.row_duals)) != model.program.rows.shape[::-1]:
        return None
    run = Run(model, options, started)
    run.neighbour = Neighbour(last.z, last, None)
    bound_by_rules(run)
    with run.solver.hurried(0.5):
        relax(run)
    if (relaxation := loose_solution(run)) is not None:
        run.offer(model.rules.support_of(relaxation.z, model.negligible), relaxation.guess)
    if not run.best or not run.finished:
        return None
    try:
        run.record_best()
    except Stop:
        run.stopped = True
    run.seconds = time.perf_counter() - started
    return run
