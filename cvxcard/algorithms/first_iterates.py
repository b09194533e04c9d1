"""Where the methods start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcard.algorithms import spg
from cvxcard.algorithms.costs import breakpoints_of
from cvxcard.algorithms.operators import Cost, Region
from cvxcard.algorithms.regions import region_of
from cvxcard.algorithms.scale import ruled_columns, typical_curvature, typical_size
from cvxcard.model.model import Model
from cvxcard.model.rounding import onto_rules
from cvxcard.model.rules import Rules
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.sets.polyhedron import Polyhedron
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.sifting import Sifting, column_length
from cvxcard.utilities.arrays import Floats
from cvxcard.utilities.tolerances import ACCURACY, LOW_ACCURACY

_LARGE_ENTRIES = 150_000  # in the counted columns
_LARGE_LENGTH = 100  # entries of each; with fewer, a solver's factors stay sparse
_TIMES_THE_LIMIT, _LEAST_COLUMNS = 4, 40  # of a start that stands in for a large relaxation
_PERTURBED = 2  # starts near the relaxation for each random one: they end lower more often
_MOST_ENTRIES = 1e7  # of the rows, for the dense test of which assets meet them alone
_RETREATS = 3  # steps from a start outside the cost's domain to the relaxation


def is_large(model: Model) -> bool:
    """Whether the whole relaxation takes a solver seconds, as dense data of some size do."""
    if model.program.entries < _LARGE_ENTRIES or not model.rules.size:
        return False
    length = column_length(model.program, model.rules)
    return length > _LARGE_LENGTH and length * model.rules.size > _LARGE_ENTRIES


def truncated_solver(solver: ConvexSolver, rules: Rules) -> Sifting:
    """For the start of a large model: it stops at a working set of a few times the limit."""
    limit = rules.most.min(initial=np.inf) * rules.members.max()
    most = _TIMES_THE_LIMIT * limit if limit < np.inf else 0
    return Sifting(solver, rules, most=max(most, _LEAST_COLUMNS))


def relaxed_start(run: Run, whole: bool = False) -> Floats | None:
    """The user's values, or the optimum without the counts. None if the constraints cannot hold."""
    return sifted_start(run, whole)[0]


def sifted_start(run: Run, whole: bool = False) -> tuple[Floats | None, float]:
    """`relaxed_start`. Unless the `whole` relaxation is asked for, a large one is truncated.

    The second result is then the steepest slope of the cost along a column outside the working set.
    """
    model, program, rules = run.model, run.model.program, run.model.rules
    if not whole and run.relaxation is None and is_large(model):
        if run.start is not None:
            return run.start, 0.0
        solver = truncated_solver(run.solver, rules)
        found = solver.solve(*rules.relaxed_bounds(program))
        if len(found.z):
            run.iterate = found.z
            run.raise_bound(found.bound + rules.lowest_price)
            return found.z, float(solver.slopes.max())
    relaxation = relax(run)
    run.iterate = relaxation.z if len(relaxation.z) else run.iterate
    run.check_time(grace=True)
    if relaxation.status == "infeasible":
        return None, 0.0
    if run.start is not None:
        return run.start, 0.0
    if not relaxation.solved:  # the rules may bound what the relaxation does not
        relaxation = run.solver.solve(linear=np.zeros(program.size))
    return relaxation.z if relaxation.solved else None, 0.0


def starting_points(run: Run, cost: Cost, only_random: bool) -> Iterator[Floats]:
    """The user's values and the relaxed optimum, then random points and perturbations of it."""
    size = run.model.without_smooth_terms.size
    if run.start is not None:
        yield run.start[:size].copy()
    relaxed = None if only_random else _relaxed(run, cost)
    if relaxed is not None:
        yield relaxed
    columns = np.unique(ruled_columns(run.model))
    zero = np.zeros(size)
    zero[run.model.rules.entries.column] = run.model.rules.entries.anchor
    while True:
        yield random_start(run)
        for _ in range(_PERTURBED):
            if relaxed is None:
                break
            x = relaxed.copy()
            x[columns] += (x - zero)[columns] * run.rng.uniform(-1, 1, len(columns))
            yield x


def _relaxed(run: Run, cost: Cost) -> Floats | None:
    """The optimum without the counts, roughly. SPG finds it without a solver where it can."""
    model, program = run.model, run.model.without_smooth_terms
    region, size = region_of(run, program, breakpoints=breakpoints_of(model)), program.size
    if not isinstance(region, Polyhedron) or (model.smooth and is_large(model)):
        found = sifted_start(run)[0]
        return None if found is None else found[:size].copy()
    if (x := in_domain(run, cost, region, np.zeros(size))) is None:
        return None
    spg.minimise(
        run, cost, region, x, 1 / typical_curvature(model), LOW_ACCURACY * typical_size(model)
    )
    return x


def random_start(run: Run) -> Floats:
    """The PALM paper's start: K random assets that each meet the return target, equally weighted.

    Without a budget it is random entries.
    """
    model, program = run.model, run.model.without_smooth_terms
    columns, z = np.unique(ruled_columns(model)), np.zeros(program.size)
    alone = _whole_budget(model)
    if alone is None:
        z[columns] = run.rng.standard_normal(len(columns)) * program.scaling.columns[columns]
        return onto_rules(model.rules, z) if model.rules.size else z
    activity = program.rows[:, columns].multiply(alone[columns]).toarray()
    slack = ACCURACY * np.abs(activity)
    low, high = program.row_lower[:, None], program.row_upper[:, None]
    able = np.all((low <= activity + slack) & (activity - slack <= high), axis=0)
    chosen = columns[able] if able.any() else columns
    if not len(model.rules.most) and model.rules.prices.any():  # the paper names no K for prices
        chosen = run.rng.choice(chosen, round(len(chosen) ** run.rng.random()), replace=False)
    z[chosen] = alone[chosen] * run.rng.uniform(0.5, 1.0, len(chosen))
    held = (onto_rules(model.rules, z) if model.rules.size else z) * z != 0
    return np.where(held, alone, 0.0) / max(held.sum(), 1)


def _whole_budget(model: Model) -> Floats | None:
    """The value at which each column alone would fill the budget; None if there is no budget."""
    program, columns = model.without_smooth_terms, ruled_columns(model)
    equal = np.flatnonzero(program.row_lower == program.row_upper)
    if len(equal) != 1 or len(program.row_lower) * program.size > _MOST_ENTRIES:
        return None
    share = program.rows[equal].toarray()[0] * np.sign(program.row_upper[equal])
    if np.any(share[columns] <= 0):
        return None
    return abs(program.row_upper[equal[0]]) / np.where(share > 0, share, np.inf)


def in_domain(run: Run, cost: Cost, region: Region, start: Floats) -> Floats | None:
    """The projection of `start`, moved toward the relaxation until the cost is finite there."""
    x, gradient = np.empty((2, len(start)))
    for attempt in range(_RETREATS + 1):
        if attempt:
            if not (relaxation := relax(run)).solved:
                return None
            start = start + attempt / _RETREATS * (relaxation.z[: len(start)] - start)
        with np.errstate(all="ignore"):
            if region.project(start, x) and np.isfinite(cost.evaluate(x, gradient)):
                return x
    return None
