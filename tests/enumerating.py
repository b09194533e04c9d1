"""The optimum over all choices of some booleans, by CVXPY and Clarabel alone."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest


def best_choice(build, count):
    """`build(on)` gives a cost and constraints, and takes `on` as a Parameter of zeros and ones."""
    on = cp.Parameter(count, nonneg=True)
    cost, constraints = build(on)
    fixed = [c for c in constraints if not c.variables()]
    problem, best = cp.Problem(cp.Minimize(cost), [c for c in constraints if c.variables()]), np.inf
    for on.value in map(np.array, itertools.product([0.0, 1.0], repeat=count)):
        if all(np.max(c.violation()) <= 1e-9 for c in fixed):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                best = min(best, problem.solve(solver=cp.CLARABEL))
    return best


def assert_optimal(result, best, proven=False):
    """The result of a minimisation has the best value, and claims nothing false."""
    if np.isinf(best):
        assert result.status == "infeasible"
        return
    assert result.value == pytest.approx(best, rel=1e-4, abs=2e-6)
    assert result.bound <= best + 2e-6 * (1 + abs(best))
    assert result.status == "optimal" or (result.status == "feasible" and not proven)
