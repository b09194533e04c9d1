"""Solves the MIP rewriting through CVXPY, and believes the solver only as far as it checks."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from cvxcard.errors import ModelError
from cvxcard.exact.big_m import Box, box_from_constraints, derive_box, request_for_bounds
from cvxcard.exact.mip_call import Request, ask_solver
from cvxcard.exact.rewriting import Rewriting, in_good_units, rewrite, row_units
from cvxcard.model.cost_forms import convex_from_below
from cvxcard.model.scaling import Scaling
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run, Stop
from cvxcard.subproblems.branch_and_cut import Stopping, branch_and_cut
from cvxcard.subproblems.mip_solvers import suitable_solvers, what_to_install
from cvxcard.utilities.tolerances import LOW_ACCURACY

_SCALED_COST = 100.0  # lifts the best cost well above a solver's absolute tolerances
_PLAINLY_WRONG = 1e-4  # a bound this far above a checked point is no rounding
_UNIT_RANGE = 1e3  # the cost's unit stays within this factor of its typical size, even at zero
_INSTEAD = "Going on with a branch and bound of convex solves, which may be much slower."


def prove_by_mip(run: Run) -> None:
    """Warns of what stood in the way, if the tree must go on."""
    program = run.model.program
    names = suitable_solvers(program, run.options.solver)
    if run.finished:
        return
    obstacle = _solve_rewriting(run, names) if names else what_to_install(program)
    if obstacle is not None and not run.finished:
        run.check_time(grace=True)
        warnings.warn(f"{obstacle} {_INSTEAD}", UserWarning, stacklevel=2)


def look_for_support(run: Run, work: float) -> None:
    """Ask HiGHS for any point of the rewriting's linear rows. They relax the model."""
    model = run.model
    rewriting = rewrite(model, box_from_constraints(model))
    program, sizes, integer = rewriting.program, rewriting.sizes, rewriting.integer
    units = Scaling(sizes, row_units(program.rows, sizes, integer), np.zeros(0), 1.0)
    run.check_time(grace=True)
    flat = replace(program, linear=np.zeros(program.size), constant=0.0, units=units)
    answer = branch_and_cut(
        flat, integer, None, Stopping(0.0, work, run.solver.deadline, thorough=True)
    )
    if answer.z is not None:
        run.offer(rewriting.support(answer.z), whole=answer.z[: model.program.size])
    else:
        run.raise_bound(answer.bound, certified=True)


def _solve_rewriting(run: Run, names: list[str]) -> str | None:
    """Returns what stood in the way, if anything did."""
    model, box = run.model, derive_box(run)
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


def _magnitude(run: Run) -> float:
    """The best cost's magnitude, or what is left of it where the offset cancels it."""
    return min(abs(run.cost), abs(run.cost + _offset(run)))


def _size_of_cost(run: Run) -> float:
    """The cost that a solver is to see as `_SCALED_COST`: the best one, within sane limits."""
    typical = 1 / run.model.program.scaling.cost
    magnitude = _magnitude(run) if run.best else typical
    return min(max(magnitude, typical / _UNIT_RANGE), typical * _UNIT_RANGE)


def _is_too_coarse(run: Run, size: float) -> bool:
    """Whether a solver's tolerance hides more than the gap. At zero no relative gap closes."""
    if not run.best or _magnitude(run) <= run.model.cost_tolerance:
        return False
    return size > 2 * _magnitude(run) and _noise(run, size) > run.cost - run.cutoff


def _noise(run: Run, size: float) -> float:
    """How far off a solver's bound may be. Scaling the cost does not sharpen its cuts on curves."""
    program = run.model.program
    curved = not program.is_linear
    return LOW_ACCURACY * max(size, 1 / program.scaling.cost if curved else 0.0)


def _ask_solvers(
    run: Run, names: list[str], rewriting: Rewriting, box: Box, size: float
) -> str | None:
    """Take a point and a bound from the first solver that answers. Returns any obstacle."""
    model = run.model
    ends = (np.append(side, np.zeros(rewriting.binaries)) for side in box[:2])
    program = convex_from_below(rewriting.program, *ends)
    trusted = math.isfinite(program.constant)
    offset, cost_weight = _offset(run), _SCALED_COST / size
    scaled = replace(
        in_good_units(rewriting),
        hessian=program.hessian,
        linear=program.linear * rewriting.sizes * cost_weight,
        constant=(program.constant + offset) * cost_weight if trusted else 0.0,
    )
    units, options = rewriting.sizes * math.sqrt(cost_weight), run.options
    gap = options.gap / 2  # the other half is for the solver's tolerances

    failures = []
    for name in names:
        run.check_time()
        run.log.line(f"Solving the MIP rewriting, with {rewriting.binaries} binaries, by {name}.")
        given = options.solver_options if name == options.solver else {}
        request = Request(name, scaled, units, rewriting.integer, gap, given, options.verbose)
        try:
            answer = ask_solver(request, run.seconds_left())
        except Exception as error:  # a licence's size limit, above all
            if name == run.options.solver:
                raise ModelError(
                    f"The solver {name} failed on the MIP rewriting, which may be larger than its "
                    f"licence allows. Leave solver out to try the others. CVXPY said: {error}"
                ) from error
            failures.append(f"{name} ({error})")
            continue
        if answer.infeasible_or_unbounded and relax(run).solved:
            answer = answer._replace(bound=math.inf)
        if answer.z is not None:
            # The solver's tolerances leak nonzeros, so only its choice of support is taken.
            run.grant_last_solve()
            z = answer.z * rewriting.sizes
            run.offer(rewriting.support(z), whole=z[: model.program.size])
        bound = answer.bound / cost_weight - offset if trusted else -math.inf
        if bound > run.cost + _PLAINLY_WRONG * size:
            return f"The bound that {name} gave is wrong: a checked point is better."
        if coarse := _is_too_coarse(run, size):
            bound = min(bound, run.cost) - _noise(run, size)
        elif bound >= run.cost - LOW_ACCURACY * size:  # equal, as far as the solver can tell
            bound = max(bound, run.cutoff)
        run.raise_bound(min(bound, run.cost), certified=True)
        run.record_best()
        if answer.interrupted and not run.finished:
            has_limit = run.options.time_limit or run.options.solver_options
            raise Stop("time_limit" if has_limit else "interrupt")  # SCIP catches Ctrl-C itself
        return f"The tolerances of {name} are too coarse for a cost this small." if coarse else None
    return f"The MIP rewriting could not be solved by {', '.join(failures)}."
