"""`auto` against enumeration of the supports."""

import cvxpy as cp
import pytest
import reference
from steps import without_proofs

import cvxcard


@pytest.mark.parametrize("seed", range(210))
def test_one_limit(seed):
    case = reference.limited(seed)
    reference.assert_agrees(cvxcard.solve(case.problem()), case.optimum(), case.maximize)


@pytest.mark.parametrize("seed", range(210))
def test_mixed_rules(seed):
    case = reference.mixed(seed)
    reference.assert_agrees(cvxcard.solve(case.problem()), case.optimum(), case.maximize)


@pytest.mark.parametrize("seed", range(1000, 1021))
def test_the_search_alone_finds_the_optimum(seed):
    case = reference.limited(seed, n=9)
    with without_proofs():
        optimum, result = case.optimum(), cvxcard.solve(case.problem())
    if abs(optimum) == float("inf"):
        assert result.status in ("infeasible", "not_found")
    else:
        reference.assert_agrees(result, optimum, case.maximize)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.OSQP, cp.SCS])
@pytest.mark.parametrize("seed", range(6))
def test_other_solvers(solver, seed):
    kinds = ("quadratic", "absolute") if solver == cp.OSQP else ("quadratic", "cone", "logistic")
    case = reference.limited(seed, kinds[seed % len(kinds)], n=5)
    result = cvxcard.solve(case.problem(), solver=solver)
    reference.assert_agrees(result, case.optimum(), case.maximize)


@pytest.mark.parametrize("algorithm", ["auto", "exact"])
@pytest.mark.parametrize("counted", [lambda x: x, cp.diff], ids=["entries", "jumps"])
def test_a_closed_form_leaves_its_answer_in_the_history(counted, algorithm):
    x, steps = cp.Variable(4), []
    cost = cp.sum_squares(x - [1, -3, 2, 0.5])
    problem = cp.Problem(cp.Minimize(cost), [cvxcard.card(counted(x)) <= 2])
    result = cvxcard.solve(problem, algorithm=algorithm, callback=steps.append)
    assert result.history == tuple(steps)
    assert result.history[-1].cost == pytest.approx(result.value)
