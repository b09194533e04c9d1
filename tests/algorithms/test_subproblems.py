"""The subproblems that a student gets are the ones that the methods solve."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card, datasets, zero_or_at_least
from cvxcard.algorithms import DC, PD, RP

MATRIX, RESPONSE, _ = datasets.subset_regression(6, 5, seed=2)
START = np.array([0.5, 0.0, 0.0, 0.3, 0.0, 0.0])
RULES = {
    "entries": lambda x: [card(x) <= 2],
    "nonnegative": lambda x: [x >= 0, cp.sum(x) == 0.8, card(x) <= 2],
    "shifted": lambda x: [card(x - START[::-1]) <= 4],
    "jumps": lambda x: [card(cp.diff(x)) <= 3],
    "groups": lambda x: [card(x, groups=[0, 0, 1, 1, 2, 2]) <= 2],
    "longs": lambda x: [card(cp.pos(x)) <= 2, cp.norm(x) <= 1],
}


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize(
    "method",
    [
        RP(penalty=2.0, max_iterations=1),
        DC(t=0.4, runs=1, max_iterations=1),
        DC(t=0.4, runs=1, max_iterations=1, valid_inequalities=False),
        PD(penalty=5.0, max_inner=1, max_outer=1),
        PD(penalty=5.0, max_inner=1, max_outer=1, penalize_constraints=False),
    ],
    ids=lambda method: method.name,
)
def test_solving_the_subproblem_gives_the_next_iterate(method, rules):
    x = cp.Variable(6)
    cost = cp.sum_squares(MATRIX @ x - RESPONSE)
    problem = cp.Problem(cp.Minimize(cost), RULES[rules](x))
    x.value = START + (method.name != "dc") * np.linspace(0.01, 0.1, 6) ** 1.5
    subproblem = method.subproblem(problem)
    history = cvxcard.solve(problem, algorithm=method, warm_start=True).history
    subproblem.solve(solver=cp.CLARABEL)
    assert cost.value == pytest.approx(history[-1].cost, rel=1e-4)


def test_subproblem_is_in_the_users_terms_and_leaves_the_problem_alone():
    x = cp.Variable(3, name="weights")
    goal = np.array([3.0, 2.0, 0.2])
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - goal) - card(x)), [card(x) <= 1])
    subproblem = RP().subproblem(problem, penalty=1.0)
    assert x.value is None
    assert "weights" in str(subproblem)
    assert "card" not in str(subproblem)
    subproblem.solve(solver=cp.CLARABEL)
    assert x.value == pytest.approx([3, 1.5, 0], abs=1e-6)  # soft thresholding off the largest


def test_subproblem_refusals():
    x = cp.Variable(2)
    near = cp.Minimize(cp.sum_squares(x))
    with pytest.raises(ModelError, match="counts nothing"):
        RP().subproblem(cp.Problem(near))
    with pytest.raises(ModelError, match="minimum size"):
        DC().subproblem(cp.Problem(near, [zero_or_at_least(x, 1)]))
    with pytest.raises(ModelError, match="no start"):
        PD().subproblem(cp.Problem(near, [cp.sum(x) >= 1, cp.sum(x) <= 0, card(x) <= 1]))
    with pytest.raises(ModelError, match="penalty must be"):
        RP().subproblem(cp.Problem(near, [card(x) <= 1]), penalty=0)
