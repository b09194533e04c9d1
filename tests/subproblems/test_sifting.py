"""A solve on a working set gives what CVXPY gives for the whole program."""

import cvxpy as cp
import numpy as np
import pytest

from cvxcard import card
from cvxcard.bridge.parse import Parser
from cvxcard.subproblems.convex import ConvexSolver
from cvxcard.subproblems.sifting import Sifting

RNG = np.random.default_rng(0)
DATA, SCORE = RNG.standard_normal((40, 200)), RNG.standard_normal(200)
RESPONSE = DATA[:, :4].sum(axis=1) + 0.1 * RNG.standard_normal(40)


def squares(x):
    return cp.sum_squares(DATA @ x - RESPONSE)


MODELS = {
    "simplex": lambda x: (squares(x), [x >= 0, cp.sum(x) == 1]),
    "lasso": lambda x: (squares(x) + 20 * cp.norm1(x), []),
    "l1 ball": lambda x: (
        cp.sum(cp.logistic(-cp.multiply(RESPONSE, DATA @ x))),
        [cp.norm1(x) <= 1],
    ),
    "groups": lambda x: (
        squares(x) + 30 * cp.sum(cp.norm(cp.reshape(x, (50, 4), order="C"), axis=1)),
        [],
    ),
    "cap": lambda x: (SCORE @ x, [x >= 0, cp.sum(x) == 1, cp.norm(DATA @ x) <= 2]),
    "one needed column": lambda x: (squares(x), [x >= 0, x[77] >= 2 * x[3] + 0.1, cp.sum(x) <= 1]),
}


def sifted(cost, constraints, x, **settings):
    model = Parser(cp.Problem(cp.Minimize(cost), [*constraints, card(x) <= 5])).parse().model
    solver = Sifting(ConvexSolver(model.program), model.rules, **settings)
    return model, solver, solver.solve()


@pytest.mark.parametrize("name", MODELS)
def test_it_reaches_the_optimum_without_most_columns(name):
    cost, constraints = MODELS[name](x := cp.Variable(200))
    best = cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    model, solver, solution = sifted(cost, constraints, x)
    assert model.objective.value(solution.value) == pytest.approx(best, rel=1e-6)
    assert best - 1e-3 * abs(best) <= model.objective.value(solution.bound) <= best + 1e-6
    assert np.count_nonzero(solution.z[:200]) <= 120 or name == "one needed column"
    program = solver.program
    pull = solution.row_duals @ program.rows + solution.cone_duals @ program.cone_rows
    assert program.gradient(solution.z) - pull == pytest.approx(solution.reduced, abs=1e-6)


def test_it_proves_infeasibility_and_finds_a_ray():
    x = cp.Variable(200)
    assert sifted(squares(x), [x >= 0, abs(SCORE) @ x <= -1], x)[2].status == "infeasible"
    assert sifted(SCORE @ x, [DATA @ x == 0], x)[2].status == "unbounded"


def test_a_working_set_that_is_cut_short_has_a_point_and_claims_nothing():
    x = cp.Variable(200)
    _, solver, solution = sifted(squares(x) + cp.sum_squares(x), [], x, most=30)
    assert (solution.status, solution.bound) == ("failed", -np.inf)
    assert np.count_nonzero(solution.z) == 30
    slopes = np.abs(solver.program.gradient(solution.z))
    assert solver.slopes.max() == pytest.approx(slopes.max())
