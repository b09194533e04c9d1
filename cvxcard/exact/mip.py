"""Solves the MIP rewriting through CVXPY, and believes the solver only as far as it checks."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxcard.errors import ModelError
from cvxcard.exact.big_m import Box, derive_box, request_for_bounds
from cvxcard.exact.convex_tree import ConvexTree
from cvxcard.exact.cost_forms import convex_from_below, solver_friendly
from cvxcard.exact.progress import Progress
from cvxcard.exact.rewriting import Rewriting, in_good_units, rewrite
from cvxcard.model.program import Program
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Stop
from cvxcard.subproblems.as_cvxpy import constraint_list, cost_expression
from cvxcard.subproblems.mip_solvers import (
    MIP_SOLVERS,
    solver_options,
    suitable_solvers,
    what_to_install,
)
from cvxcard.utilities.arrays import Floats

_SCALED_COST = 100.0  # lifts the best cost well above a solver's absolute tolerances
_ACCURACY = 1e-6  # of a solver's bound, relative to that
_INSTEAD = "Going on with a branch and bound of convex solves, which may be much slower."


class _Answer(NamedTuple):
    bound: float  # in the units handed to the solver; inf for "infeasible"
    z: Floats | None
    interrupted: bool


def solve_as_mip(run: Run) -> None:
    """Prove the model by its rewriting. The convex tree does whatever that leaves undone."""
    model = run.model
    names = suitable_solvers(model.program, run.options.solver)
    if not names and model.integer.any():
        raise ModelError(what_to_install(model.program))
    tree = ConvexTree(run)
    obstacle = _solve_rewriting(run, names, tree) if names else what_to_install(model.program)
    if obstacle is not None and not run.finished:
        warnings.warn(f"{obstacle} {_INSTEAD}", UserWarning, stacklevel=2)
    tree.search()


def _solve_rewriting(run: Run, names: list[str], tree: ConvexTree) -> str | None:
    """Returns what stood in the way, if anything did."""
    model = run.model
    box = derive_box(run)
    if box.missing.any() and not run.best:  # the cost of a first point may bound the entries
        tree.search(work=1e6 * run.options.effort, until_point=True)
        box = derive_box(run) if run.best and not run.finished else box
    if box.missing.any():
        return request_for_bounds(model, box)

    rewriting = rewrite(model, box)
    while True:
        size = _size_of_cost(run)
        obstacle = _ask_solvers(run, names, rewriting, box, size)
        # A point much cheaper than expected calls for finer units.
        if not _is_too_coarse(run, size) or run.finished or _size_of_cost(run) > size / 2:
            return obstacle


def _offset(run: Run) -> float:
    """The solver's relative gap is the user's only if it sees the user's offset."""
    objective = run.model.objective
    return 0.0 if objective.root else objective.offset


def _at_stake(run: Run) -> float:
    """The best cost's magnitude, or what is left of it where the offset cancels it."""
    return min(abs(run.cost), abs(run.cost + _offset(run)))


def _size_of_cost(run: Run) -> float:
    """The cost that a solver is to see as `_SCALED_COST`: the best one, within sane limits."""
    typical = 1 / run.model.program.scaling.cost
    return min(max(_at_stake(run), 1e-3 * typical), 1e3 * typical) if run.best else typical


def _is_too_coarse(run: Run, size: float) -> bool:
    """Whether a solver's tolerance hides more than the gap. At zero no relative gap closes."""
    if not run.best or _at_stake(run) <= run.model.cost_tolerance:
        return False
    return size > 2 * _at_stake(run) and _noise(run, size) > run.cost - run.cutoff


def _noise(run: Run, size: float) -> float:
    """How far off a solver's bound may be. Scaling the cost does not sharpen its cuts on curves."""
    program = run.model.program
    curved = program.cones or program.hessian.diagonal.any()
    return _ACCURACY * max(size, 1 / program.scaling.cost if curved else 0.0)


def _ask_solvers(
    run: Run, names: list[str], rewriting: Rewriting, box: Box, size: float
) -> str | None:
    """Take a point and a bound from the first solver that answers. Returns any obstacle."""
    model = run.model
    ends = (np.append(side, np.zeros(rewriting.binaries)) for side in box[:2])
    program = convex_from_below(rewriting.program, *ends)
    trusted = math.isfinite(program.constant)
    offset, worth = _offset(run), _SCALED_COST / size
    scaled = replace(
        in_good_units(rewriting),
        hessian=solver_friendly(program.hessian, rewriting.sizes * math.sqrt(worth)),
        linear=program.linear * rewriting.sizes * worth,
        constant=(program.constant + offset) * worth if trusted else 0.0,
    )

    failures = []
    for name in names:
        run.check_time()
        run.log.line(f"Solving the MIP rewriting, with {rewriting.binaries} binaries, by {name}.")
        try:
            answer = _call(run, name, rewriting, scaled)
        except Exception as error:  # a licence's size limit, above all
            if name == run.options.solver:
                raise ModelError(
                    f"The solver {name} failed on the MIP rewriting, which may be larger than its "
                    f"licence allows. Leave solver out to try the others. CVXPY said: {error}"
                ) from error
            failures.append(f"{name} ({error})")
            continue
        if answer.z is not None:
            # The solver's tolerances leak nonzeros, so only its choice of support is taken.
            run.grant_last_solve()
            z = answer.z * rewriting.sizes
            run.offer(rewriting.support(z), whole=z[: model.program.size])
        bound = answer.bound / worth - offset if trusted else -math.inf
        if bound > run.cost + 100 * _ACCURACY * size:
            return f"The bound that {name} gave is wrong: a checked point is better."
        if coarse := _is_too_coarse(run, size):
            bound = min(bound, run.cost) - _noise(run, size)
        elif bound >= run.cost - _ACCURACY * size:  # equal, as far as the solver can tell
            bound = max(bound, run.cutoff)
        Progress(run).report(bound)
        if answer.interrupted and not run.finished:
            raise Stop
        return f"The tolerances of {name} are too coarse for a cost this small." if coarse else None
    return f"The MIP rewriting could not be solved by {', '.join(failures)}."


def _call(run: Run, name: str, rewriting: Rewriting, program: Program) -> _Answer:
    solver = MIP_SOLVERS[name]
    problem, z = _problem(program, rewriting.integer)
    data, chain, inverse = problem.get_problem_data(name, solver_opts={})
    # Handing the model over is on no solver's clock, and CVXPY reads the matrix anew for each cone.
    entries = sum(getattr(value, "nnz", 0) for value in data.values())
    seconds = run.seconds_left() - solver.handover * entries * (1 + len(program.cones) / 15)
    if seconds <= 0:
        return _Answer(-math.inf, None, False)
    gap = run.options.gap / 2  # the other half is for the solver's tolerances
    given = run.options.solver_options if name == run.options.solver else {}
    options = solver_options(name, 0.97 * seconds, gap, given)
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        raw = chain.solve_via_data(problem, data, False, run.options.verbose, options)
        out_of_time = time.perf_counter() - started > 0.9 * seconds
        stopped = out_of_time or bool(_read(solver.interrupted, raw))
        try:
            problem.unpack_results(raw, chain, inverse)
        except Exception:  # CVXPY takes a stop without a point for a failure
            if not stopped:
                raise
    if z.value is None and not stopped:
        either = problem.status == "infeasible_or_unbounded"
        infeasible = problem.status == cp.INFEASIBLE or (either and relax(run).solved)
        return _Answer(math.inf if infeasible else -math.inf, None, False)
    bound = _read(solver.bound, raw) if rewriting.integer.any() else None
    if bound is None:
        # The status must do. CVXPY calls SCIP's stop at the gap inaccurate.
        closed = (problem.status == cp.OPTIMAL or name == cp.SCIP) and not stopped and not given
        slack = gap if solver.gap else 1e-4
        bound = problem.value - slack * abs(problem.value) if closed else -math.inf
    # The user's own options may stop the solver early; the run then ends too.
    return _Answer(bound if abs(bound) < 1e19 else -math.inf, z.value, stopped or bool(given))


def _problem(program: Program, integer: np.ndarray) -> tuple[cp.Problem, cp.Expression]:
    whole = np.flatnonzero(integer)
    z = cp.Variable(program.size, integer=(whole,) if len(whole) else False)
    # CVXPY keeps a constant from the solver, so a fixed variable carries it.
    one = cp.Variable()
    cost = cost_expression(replace(program, constant=0.0), z) + program.constant * one
    return cp.Problem(cp.Minimize(cost), [*constraint_list(program, z), one == 1]), z


def _read(reader: Any, raw: Any) -> float | None:
    try:
        return float(reader(raw))
    except Exception:  # the solver has no such figure, or this CVXPY does not pass it on
        return None
