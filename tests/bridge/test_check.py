"""The final check, on points that no search would hand it, and on problems without a rule."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import card, sets, within
from cvxcard.bridge.checking.check import place_and_check
from cvxcard.bridge.parse import Parser


def passes(x, constraints, point):
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [*constraints, card(x) <= x.size])
    parsed = Parser(problem, keep_sets=True).parse()
    z = np.zeros(parsed.model.program.size)
    z[: x.size] = np.ravel(point, order="F")
    return place_and_check(parsed, z) is not None


def test_a_huge_entry_excuses_no_other():
    x, matrix = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    assert passes(x, [x >= 1], [1e12, 1, 1 - 1e-9]) and not passes(x, [x >= 1], [1e12, 1, 0.99])
    assert passes(matrix, [matrix[0, 1] >= 1], [[1e9, 1], [1, 1e9]])
    assert not passes(matrix, [matrix[0, 1] >= 1], [[1e9, 1], [0, 1e9]])
    assert not passes(matrix, [matrix >> 0, matrix[0, 1] <= 1], [[1e9, 0], [0, -0.1]])
    assert not passes(matrix, [matrix >> 0, matrix[0, 1] >= 1], [[0, 1], [1, 1e9]])
    for counted in (x, cp.pos(x)):
        assert not passes(x, [x >= 0, x[1] >= 1, card(counted) <= 1], [1e13, 1, 0])


def test_a_point_that_has_run_off_earns_no_tolerance():
    x, matrix = cp.Variable(2), cp.Variable((3, 3))
    assert not passes(x, [x[0] - x[1] == 1], [1e20, 1e20])
    assert not passes(x, [cp.norm(x) + 1 <= x[0]], [1e12, 0])
    low_rank = [within(matrix, sets.LowRank(1)), matrix[0, 0] >= 1]
    assert passes(matrix, low_rank, np.ones((3, 3)))
    assert not passes(matrix, low_rank, 1e23 * np.ones((3, 3)) + 1e10 * np.eye(3))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("constraint", "edge"),
    [
        (lambda x: cp.SOC(x[2], x[:2]), [0.6, 0.8, 1]),
        (lambda x: cp.ExpCone(x[0], x[1], x[2]), [1, 1, np.e]),
        (lambda x: cp.PowCone3D(x[2], x[1], x[0], 0.5), [2, 1, 4]),
        (lambda x: cp.PowConeND(x[[1, 2, 2]], x[0], np.array([0.5, 0.25, 0.25])), [2, 1, 4]),
        (lambda x: cp.bmat([[x[2], x[0]], [x[0], x[1]]]) >> 0, [2, 1, 4]),
        (lambda x: cp.quad_over_lin(x[0], x[1]) <= x[2], [2, 1, 4]),
    ],
)
def test_the_edge_of_each_cone_in_any_unit(constraint, edge, unit):
    x, edge = cp.Variable(3), unit * np.array(edge)
    constraints = [constraint(x), x[1] == edge[1]]
    assert passes(x, constraints, edge * [1, 1, 1 - 1e-9])
    assert not passes(x, constraints, edge * [1, 1, 1 - 1e-5])


def test_an_optimum_whose_terms_vanish():
    """With so few scenarios, the entropic value at risk is the worst loss, at a scale of zero."""
    losses = np.random.default_rng(2).normal(0, 0.01, (10, 4))
    w, level, scale, u = cp.Variable(4, nonneg=True), cp.Variable(), cp.Variable(), cp.Variable(10)
    budget, cone = cp.sum(w) == 1, cp.ExpCone(losses @ w - level, scale * np.ones(10), u)
    worst = cp.Problem(cp.Minimize(cp.max(losses @ w)), [budget]).solve(solver=cp.CLARABEL)
    problem = cp.Problem(
        cp.Minimize(level - scale * np.log(0.5)), [budget, cone, cp.sum(u) <= scale, card(w) <= 4]
    )
    assert problem.solve(method="card") == pytest.approx(worst, rel=1e-5)


def test_rounding_below_the_edge_of_a_domain():
    x = cp.Variable(2)
    assert passes(x, [cp.sum(cp.power(x, 1.5)) <= 1], [1, -1e-12])
    assert not passes(x, [cp.sum(cp.power(x, 1.5)) <= 1], [0.5, -1e-3])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_problem_without_a_rule_is_checked():
    x, matrix = cp.Variable(8), np.random.default_rng(3).normal(size=(4, 8))
    rows = [matrix @ x == 1, x >= -0.1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
    with contextlib.suppress(cp.SolverError):  # CVXPY 1.6 raises it first
        assert cvxcard.solve(problem, solver="OSQP", max_iter=2, time_limit=9).status == "not_found"
    assert x.value is None
    rough = cvxcard.solve(problem, solver="SCS", eps=1e-2)
    assert rough.status == "optimal" and max(row.violation().max() for row in rows) < 1e-7


def test_a_problem_without_a_rule_stops_at_the_time_limit():
    weights, on = np.random.default_rng(1).integers(99, size=(6, 50)), cp.Variable(50, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(weights @ on - weights.sum(axis=1) // 2)))
    assert cvxcard.solve(problem, time_limit=0.3).status in ("feasible", "not_found")  # else hours


def test_other_rulesets_still_go_to_cvxpy():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] * x[1] >= 4])
    assert problem.solve(method="card", gp=True, time_limit=9) == pytest.approx(4)


@pytest.mark.parametrize("kind", ["integer", "boolean"])
def test_a_matrix_that_is_partly_whole(kind):
    x = cp.Variable((2, 3), **{kind: [(0, 1), (2, 1)]})
    objective, box = cp.Maximize(cp.sum(cp.multiply(np.arange(6).reshape(2, 3), x))), [x <= 1.5]
    expected = cp.Problem(objective, box).solve(solver=cp.SCIPY)
    assert cp.Problem(objective, [*box, card(x) <= 5]).solve(method="card") == pytest.approx(
        expected
    )


def test_many_scalar_variables_are_separable():
    x, goal = cp.hstack([cp.Variable() for _ in range(300)]), np.arange(300.0)
    result = cvxcard.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [card(x) <= 3]))
    assert (result.status, result.value) == ("optimal", pytest.approx(np.sum(goal[:-3] ** 2)))
