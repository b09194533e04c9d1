"""A run keeps no bound that one of its points beats, and takes no overflow for a proof."""

import math
import time

import cvxpy as cp
import numpy as np
import pytest

from cvxcard import card
from cvxcard.bridge.parse import Parser
from cvxcard.running.options import Options
from cvxcard.running.run import Run
from cvxcard.running.verdict import conclude

SECOND_BEST = np.array([0, 1, 0])  # it costs 10, and the optimum is 5


def started():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3, 2, 1]))), [card(x) <= 1])
    parsed = Parser(problem).parse()
    return parsed, Run(parsed.model, Options(), time.perf_counter())


@pytest.mark.parametrize("bound", [10.1, math.inf])
@pytest.mark.parametrize("point_first", [True, False])
def test_a_bound_that_a_point_beats_supports_no_claim(bound, point_first, beaten_bounds):
    parsed, run = started()
    steps = [lambda: run.offer(SECOND_BEST), lambda: run.raise_bound(bound, certified=True)]
    for step in steps if point_first else steps[::-1]:
        step()
    run.raise_bound(run.cost)  # as a tree would that prunes on the same false bounds
    result = conclude(parsed, run, "auto")[0]
    assert (result.status, result.value, result.bound) == ("feasible", pytest.approx(10), 0)
    assert beaten_bounds == [(bound, pytest.approx(10))]
    beaten_bounds.clear()


def test_a_bound_above_the_cost_by_rounding_alone_is_a_proof():
    parsed, run = started()
    run.raise_bound(5 + 1e-9)
    run.offer(np.array([1, 0, 0]))
    assert conclude(parsed, run, "auto")[0].status == "optimal"


@pytest.mark.parametrize("bound", [math.inf, math.nan])
def test_an_overflow_proves_nothing(bound):
    parsed, run = started()
    run.raise_bound(bound)
    assert not run.finished and conclude(parsed, run, "auto")[0].status == "not_found"
