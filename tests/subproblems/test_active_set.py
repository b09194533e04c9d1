"""The dense active-set method, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from cvxcard import card
from cvxcard.bridge.parse import Parser
from cvxcard.model.solution import Guess
from cvxcard.subproblems.active_set import solve_active_set

N = 12


def program_and_answer(seed, height=30):
    rng = np.random.default_rng(seed)
    x = cp.Variable(N)
    cost = cp.Minimize(cp.sum_squares(rng.normal(size=(height, N)) @ x - rng.normal(size=height)))
    constraints = [x >= 0, x <= 0.3, cp.sum(x) == 1, rng.normal(size=(2, N)) @ x <= 0.1]
    program = Parser(cp.Problem(cost, [*constraints, card(x) <= N])).parse().model.program
    return program, cp.Problem(cost, constraints).solve(solver=cp.CLARABEL), x.value


def from_point(program, z, **options):
    guess = Guess(z, np.zeros(len(program.row_lower)), np.zeros(N))
    return solve_active_set(program, program.lower, program.upper, guess, **options)


@pytest.mark.parametrize("height", [30, 6])  # the second has a singular Q
@pytest.mark.parametrize("seed", range(4))
def test_a_rough_solution_becomes_exact(seed, height):
    program, value, z = program_and_answer(seed, height)
    solution = from_point(program, z.round(4), rounds=10)
    assert solution.solved
    assert solution.value == pytest.approx(value, abs=1e-6)
    assert program.violation(solution.z) < 1e-12
    assert np.all((solution.z == 0) | (solution.z > 1e-6))
    inside = (solution.z > 0) & (solution.z < 0.3)
    assert solution.reduced[inside] == pytest.approx(0, abs=1e-8)
    assert np.all(solution.reduced[solution.z == 0] > -1e-8)
    assert np.all(solution.reduced[solution.z == 0.3] < 1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_an_unfinished_solve_still_gives_a_true_bound(seed):
    program, value, _ = program_and_answer(seed)
    bounds = [from_point(program, np.full(N, 1 / N), rounds=r, bounding=True) for r in (1, 2, 3)]
    assert bounds[0].status == "failed"
    assert -np.inf < bounds[0].bound <= bounds[1].bound <= bounds[2].bound <= value + 1e-6


@pytest.mark.parametrize("options", [{"largest": 2}, {"deadline": 0.0}])
def test_it_gives_up_when_too_large_or_too_late(options):
    program, _, z = program_and_answer(0)
    assert from_point(program, z, **options).status == "failed"
