"""The solves that replace a site's estimate. z is its point, with all the model's columns."""

from __future__ import annotations

import numpy as np

from cvxcard.running.run import Run
from cvxcard.search.projection.landing import Landing, Site
from cvxcard.sets.guarded import project_each
from cvxcard.subproblems.pulling import pulling_for
from cvxcard.subproblems.splitting import split
from cvxcard.subproblems.support import Point, solve_accurately, solve_on_support
from cvxcard.utilities.arrays import Floats

_LOOSE = 1e-5  # ADMM's residual: enough to rank sites, since the best are solved again
_LOOSE_STEPS = 150  # most sites take under 30, and one without a point takes them all


def solve_at(run: Run, landing: Landing, site: Site, z: Floats) -> Point:
    """One convex solve in the site's box, unless its solution leaves the sets."""
    program, size = run.model.program, len(site.z)
    if not landing.curved:
        lower, upper = run.model.rules.bounds(site.support, program.lower, program.upper)
        lower[:size] = np.maximum(lower[:size], site.lower)
        upper[:size] = np.minimum(upper[:size], site.upper)
        solution = solve_accurately(run.solver, lower, upper)
        if not solution.solved and solution.status != "unbounded":
            return Point(site.support, solution, np.inf)
        if solution.solved and not landing.distance(solution.z):
            point = solve_on_support(run.model, run.solver, site.support, None, z, solution)
            run.keep(point)
            return point
    return run.offer(site.support, whole=z)


def move_by_admm(run: Run, landing: Landing, site: Site, z: Floats) -> tuple[Floats, int]:
    """Move the site to a local minimum on the curved sets, roughly. Returns z and the steps."""
    program, curved, size = run.model.program, landing.curved, len(site.z)
    columns = np.concatenate([member.columns.ravel() for member in curved])
    lower = np.append(site.lower, program.lower[size:])
    upper = np.append(site.upper, program.upper[size:])
    pulling = pulling_for(program, columns, lower, upper, run.solver)
    found = split(
        pulling,
        lambda values, _: project_each(curved, values),
        z,
        pulling.natural_weight(z),
        tolerance=_LOOSE,
        most=_LOOSE_STEPS,
        convex=all(member.set.convex for member in curved),
    )
    if found is None:
        site.violation += 1.0
        return z, 1
    site.z, site.violation = found.z[:size], found.residual if found.residual > _LOOSE else 0.0
    site.cost = program.cost(found.z) + run.model.rules.price(site.support)
    # The point is a little outside the sets: to first order, this is what that saves.
    site.cost += found.weight * (found.outside - found.nearest) @ (found.z[columns] - found.nearest)
    return found.z, found.steps
