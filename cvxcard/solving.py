"""One solve from end to end: parse, run, check, write back."""

from __future__ import annotations

import math
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcard.bridge.parse import Parsed, Parser
from cvxcard.bridge.reading import survey
from cvxcard.bridge.restating.ratios import holds_ratio
from cvxcard.bridge.write_back import attach, dual_values, write_back
from cvxcard.errors import ModelError
from cvxcard.model.model import Model
from cvxcard.result import Result
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.log import Log
from cvxcard.running.options import Options, read_options, refuse_other_rulesets, takes_dcp
from cvxcard.running.plain import give_up, is_tuned, solve_plainly
from cvxcard.running.relaxation import bound_by_rules, relax
from cvxcard.running.repeating import Kept, kept_for, solve_loose
from cvxcard.running.run import Neighbour, Run, Stop
from cvxcard.running.summary import summarise
from cvxcard.running.verdict import conclude
from cvxcard.strategies.auto import Auto, Exact
from cvxcard.strategies.methods import choose_algorithm, require_applicable
from cvxcard.strategies.order import follow
from cvxcard.strategies.ratio.ratio_run import RatioRun
from cvxcard.strategies.ratio.series import solve_ratio
from cvxcard.subproblems.choice import choose_solver
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.blas import one_blas_thread

_WORTH_THREADS = 1.5e7  # entries: from here on, products with the data are most of a solve


def solve(problem: cp.Problem, **options: Any) -> Result:
    """Solve a problem that holds `card`, `zero_or_at_least` or `within`, and return the result.

    The variables, dual values, `problem.value` and `problem.status` are set as by
    `problem.solve(method="card")`. Booleans that switch entries on and off are recognised as such
    rules. If they are all that the problem holds, the default algorithm is "exact".

    Args:
        problem: A CVXPY problem that is convex (DCP) apart from its rules.
        **options: Those below. Any other goes to `solver`.

    Options:
        algorithm: "auto" (the default), "exact", a paper's method by name, an object from
            `cvxcard.algorithms`, or a function of a `cvxcard.Task`.
        effort: Scales the work of the search; 1 by default.
        refine: Follow a paper's method with the search of "auto"; False by default.
        seed: One seed gives one answer, unless `time_limit` cuts in; 0 by default.
        warm_start: Start from the variables' present values; False by default.
        solver: The solver of the convex subproblems, or of the mixed-integer program. By default
            one is chosen for the model.
        gap: The relative gap at which a value counts as optimal; 1e-4 by default.
        time_limit: A cap in seconds; none by default. At the cap, or at Ctrl-C, the best point so
            far is returned.
        callback: A function that is given each `Step` of the history, and may return True to stop.
        verbose: Print the progress; False by default.
        keep_iterates: Keep each iterate in the history, as `step[variable]` and `step.y`; False
            by default.

    Returns:
        A `Result`.

    Raises:
        ModelError: For a mistake in the model, its data or an option. The problem is unchanged.
    """
    started = time.perf_counter()
    survey.require_problem(problem)
    settings = read_options(options)
    chosen = options.get("algorithm") is not None
    algorithm = choose_algorithm(settings.algorithm) if chosen else Auto()
    kept = kept_for(problem, algorithm._keeps_sets)
    if kept.parser.has_rules:
        refuse_other_rulesets(options)
        return _solve_parsed(kept.parser.parse(), kept, algorithm, settings, started)

    # Without our atoms, the problem is CVXPY's unless there is a reason.
    ours = takes_dcp(options)
    algorithm = algorithm if chosen else default_algorithm(problem)
    if ours and holds_ratio(problem.objective):
        return _solve_parsed(kept.parser.parse(), kept, algorithm, settings, started)
    searched = chosen and not isinstance(algorithm, Exact) and survey.is_discrete(problem)
    timed = settings.time_limit and not (is_tuned(settings) or survey.holds_finite_set(problem))
    whole = searched or bool(timed)
    parsed = _parse_if_able(kept.parser, whole) if ours else None
    if parsed and (whole or not (parsed.model.integer.any() or parsed.model.sets)):
        return _solve_parsed(parsed, kept, algorithm, settings, started)
    if (result := solve_plainly(problem, options, started)) is not None:
        return result
    if ours and (parsed := _parse_if_able(kept.parser, whole=True)):
        return _solve_parsed(parsed, kept, algorithm, settings, started)
    return give_up(problem, started)


def default_algorithm(problem: cp.Problem) -> Algorithm:
    """With integers and none of our atoms, CVXPY would go on to a proof, and so do we."""
    proving = problem.is_mixed_integer() and not survey.holds_finite_set(problem)
    return Exact() if proving and not survey.has_rules(problem) else Auto()


def _parse_if_able(parser: Parser, whole: bool) -> Parsed | None:
    """Unless `whole`, only a problem whose booleans state rules is parsed."""
    try:
        return parser.parse() if whole else parser.parse_switches()
    except ModelError:  # CVXPY takes a few things that we do not, and has its own errors
        return None


def _solve_parsed(
    parsed: Parsed, kept: Kept, algorithm: Algorithm, options: Options, started: float
) -> Result:
    model, problem = parsed.model, parsed.problem
    options = for_search(options, parsed, algorithm)
    run = solve_loose(model, kept, options, started) if isinstance(algorithm, Auto) else None
    if run is not None:
        parsed = replace(parsed, model=run.model)
    else:
        start = parsed.start() if options.warm_start else None
        options, neighbour = kept.shortened(options, start)
        run = execute(model, algorithm, options, started, start, neighbour)
        kept.note(run)

    result, point = conclude(parsed, run, algorithm.name)
    unproven = result.status in ("feasible", "not_found") and not run.stopped
    if algorithm.name == "exact" and unproven:
        warnings.warn(
            "exact ended without a proof, as rounding errors are larger than the gap. Centre the "
            "data, drop nearly collinear columns, or raise gap.",
            stacklevel=3,
        )
    duals = {}
    if point is not None:
        parsed.place(point.solution.z)
        duals = dual_values(parsed, point.solution)
    write_back(problem, result.status, result.value, duals)
    attach(problem, result, "CVXCARD", result.seconds, len(result.history))
    run.log.summary(result)
    return result


def for_search(options: Options, parsed: Parsed, algorithm: Algorithm) -> Options:
    """A MIP solver that was named for booleans has no part in a search of their rules."""
    idle = parsed.switches and not parsed.model.integer.any() and not isinstance(algorithm, Exact)
    if idle and options.solver in MIP_SOLVERS:
        return replace(options, solver=None, solver_options={})
    return options


def solve_method(problem: cp.Problem, solver: str | None = None, **options: Any) -> float:
    """`problem.solve(method="card")`."""
    return solve(problem, solver=solver, **options).value


def execute(
    model: Model,
    algorithm: Algorithm,
    options: Options,
    started: float,
    start: Floats | None = None,
    neighbour: Neighbour | None = None,
) -> Run:
    """Run an algorithm on arrays alone. The time limit and Ctrl-C end it with what it has."""
    if not model.rules.size and not model.sets and not isinstance(algorithm, Auto):
        algorithm = Auto()  # with nothing to count, every method is the convex solve
    require_applicable(algorithm, model)
    choice = choose_solver(model, options.solver, options.solver_options, algorithm.name == "exact")
    run = (RatioRun if model.ratio else Run)(model, options, started, start, choice)
    run.neighbour = neighbour
    _introduce(run.log, model, algorithm)
    bound_by_rules(run)
    try:
        if not run.finished:
            with one_blas_thread() if model.program.entries < _WORTH_THREADS else nullcontext():
                _follow_algorithm(run, algorithm)
    except (Stop, KeyboardInterrupt) as cause:
        run.stopped, run.interrupted = True, isinstance(cause, KeyboardInterrupt)
        run.log.line("Stopped early.")
        run.grant_last_solve()
        if not model.ratio:  # there each model of the series has made its own
            algorithm._salvage(run)
    if (
        run.bound == math.inf
        and not run.best
        and not model.ratio
        and _is_feasible_without_cost(run)
    ):
        run.bound = -math.inf
        warnings.warn(
            "The constraints can be met, but the solver failed on the cost's cones. Restate the "
            "model in units that keep the cost's terms near 1.",
            stacklevel=2,
        )
    if not run.best and not run.finished and run.solver.last_error is not None:
        warnings.warn(
            f"No point was found, and the solver failed: {run.solver.last_error}", stacklevel=2
        )
    run.seconds = time.perf_counter() - started
    return run


def _follow_algorithm(run: Run, algorithm: Algorithm) -> None:
    if isinstance(run, RatioRun):
        solve_ratio(run, algorithm, execute)
        return
    algorithm._run(run)
    if not run.finished and not isinstance(algorithm, Auto):
        if run.options.refine:
            follow(run)
        relax(run, cheaply=True)


def _is_feasible_without_cost(run: Run) -> bool:
    """A solver takes a cost of 1e20 for infeasibility, which a cost that is finite cannot cause."""
    model = run.model
    if model.smooth is None or not model.smooth.everywhere:
        return False
    program = model.smooth.program.without_cost()
    rules = replace(model.rules, prices=np.zeros(len(model.rules.prices)))
    bare = replace(
        model,
        program=program,
        rules=rules,
        smooth=None,
        integer=model.integer[: program.size],
        floor=-math.inf,
    )
    quiet = replace(run.options, callback=None, verbose=False)
    return execute(bare, Auto(), quiet, run.started).best is not None


def _introduce(log: Log, model: Model, algorithm: Algorithm) -> None:
    if log.enabled:
        log.section("cvxcard", "=")
        for line in summarise(model):
            log.line(line)
        log.section(f"Algorithm: {algorithm.name}")
