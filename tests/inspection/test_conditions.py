"""The optimality conditions, at points whose standing is known."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card, datasets, optimality, sets, within, zero_or_at_least

NAMES = "feasible best_on_support palm_4 palm_2_3 rp_2 rp_4 dc_5_to_7 swap_improves"


def letters(report):
    return "".join({True: "y", False: "n", None: "-"}[getattr(report, n)] for n in NAMES.split())


@pytest.mark.parametrize(
    ("goal", "point", "expected"),
    [
        ([3, 2, 1], [3, 2, 0], "yyyyyyyn"),  # the optimum
        ([3, 2, 1], [3, 0, 1], "yyyyyyyy"),  # a local minimum
        ([3, 2, 1], [3, 1, 0], "ynnnnnnn"),
        ([3, 2, 1], [3, 0, 0], "yynnnnny"),  # room for one more, and either would help
        ([3, 2, -1], [3, 0, 0], "yyynnnny"),  # only one would
        ([3, -2, -1], [3, 0, 0], "yyyynnyn"),  # neither would
        ([3, 2, 1], [3, 2, 1], "nnnnnnn-"),
    ],
)
def test_a_separable_cost(goal, point, expected):
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array(goal))), [card(x) <= 2])
    x.value = np.array(point, float)
    assert letters(optimality(problem)) == expected
    assert x.value.tolist() == point and problem.value is None


def test_swaps_agree_with_enumeration():
    (matrix, response), x = datasets.compressed_sensing(5, 6, seed=1), cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - response)), [card(x) <= 2])
    fits = {
        s: np.linalg.lstsq(matrix[:, s], response, rcond=None) for s in combinations(range(6), 2)
    }
    for support, (values, (cost,), *_) in fits.items():
        x.value = np.eye(6)[:, support] @ values
        better = any(fit[1][0] < cost and set(other) & set(support) for other, fit in fits.items())
        assert letters(optimality(problem)) == "yyyyy-y" + "ny"[better]


def test_the_dc_papers_example_2():
    """Algorithm 1 stops at a KKT point of (P_t), with one entry at t."""
    x, q = cp.Variable(3), np.array([[1, -2, -3], [-2, 5, 4], [-3, 4, 17]])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, q) + x[2]), [cp.abs(x) <= 1, card(x) <= 2])
    x.value = np.array([0, 0.01, -1.08 / 34])
    report = optimality(problem, t=0.01)
    assert (report.dc_5_to_7, report.best_on_support) == (True, False)
    x.value = np.array([-0.1875, 0, -0.0625])
    assert optimality(problem, t=0.01).dc_5_to_7
    x.value = np.linalg.solve(2 * q, [0, 0, -1])  # the relaxation: within (P_t) if t is large
    assert [optimality(problem, t=t).dc_5_to_7 for t in (10, 1e-4)] == [True, False]


def test_prices_groups_and_minimum_sizes():
    x, goal = cp.Variable(4, name="x"), np.array([3.0, 2, 0.5, -1])
    cost, x.value = cp.sum_squares(x - goal), np.array([3, 2, 0.5, -1])
    report = optimality(cp.Problem(cp.Minimize(cost + 0.5 * card(x))))
    assert letters(report) == "yyyy---y" and "drop x[2]" in repr(report)
    x.value = np.array([0, 0, 0.5, -1])
    report = optimality(cp.Problem(cp.Minimize(cost), [card(x, groups=[0, 0, 1, 1]) <= 1]))
    assert letters(report) == "yy-----y" and "take in x[0]'s group" in report._repr_html_().replace(
        "&#x27;", "'"
    )
    sized = cp.Problem(cp.Maximize(-cp.norm(x - goal)), [zero_or_at_least(x, 1.5)])
    cvxcard.solve(sized)
    assert letters(optimality(sized)) == "yy-----n"


def test_mistakes():
    x = cp.Variable(3, name="x")
    cost = cp.Minimize(cp.sum_squares(x - 1))
    with pytest.raises(ModelError, match="x has no value"):
        optimality(cp.Problem(cost, [card(x) <= 1]))
    x.value = np.zeros(3)
    with pytest.raises(ModelError, match="counts nothing"):
        optimality(cp.Problem(cost))
    with pytest.raises(ModelError, match="convex once its support is fixed"):
        optimality(cp.Problem(cost, [within(x, sets.Choose(1))]))
    with pytest.raises(ModelError, match="positive t"):
        optimality(cp.Problem(cost, [card(x) <= 1]), t=0)
    assert optimality(cp.Problem(cost, [card(x) <= 1]), time_limit=1e-9).swap_improves is None
