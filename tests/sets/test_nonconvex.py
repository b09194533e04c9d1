"""The built-in sets that are not convex, their hooks, and the search from a projection alone."""

import runpy
from itertools import combinations, permutations, product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card, datasets, sets, within
from cvxcard.sets import Annulus, Assignment, Choose, Levels, LowRank, Orthogonal

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/sets.py"))
MATRIX, RESPONSE = datasets.compressed_sensing(12, 9, seed=1)
LEVELS = [-1, 0, 0.3]
FINITE = {
    "levels": (Levels(LEVELS), np.array(list(product(LEVELS, repeat=9)))),
    "choose": (Choose(4), np.eye(9)[list(combinations(range(9), 4))].sum(axis=1)),
    "square": (Assignment(), np.eye(3)[list(permutations(range(3)))]),
    "wide": (Assignment(), np.eye(4)[list(permutations(range(4), 2))]),
    "tall": (Assignment(), np.eye(4)[list(permutations(range(4), 2))].transpose(0, 2, 1)),
}


def solve(cost, constraints, **options):
    return cvxcard.solve(cp.Problem(cp.Minimize(cost), constraints), **options)


def own(**members):
    return type("Mine", (sets.Set,), {"convex": False, **members})()


@pytest.mark.parametrize(
    ("the_set", "shape"),
    [
        *((the_set, points.shape[1:]) for the_set, points in FINITE.values()),
        *((Annulus(1, 2), 4), (Annulus(1, np.inf), 4), (LowRank(1), (3, 4))),
        *((Orthogonal(), (4, 2)), (Orthogonal(), (2, 30))),
    ],
    ids=repr,
)
def test_projection_and_hooks_pass_the_check(the_set, shape):
    assert sets.check(the_set, shape, trials=8) is None


@pytest.mark.parametrize("name", FINITE)
def test_a_finite_set_against_enumeration(name):
    the_set, points = FINITE[name]
    x, flat = cp.Variable(points.shape[1:]), points.reshape(len(points), -1)
    matrix = MATRIX[:, : x.size]
    cost = cp.sum_squares(matrix @ x.flatten(order="C") - RESPONSE)
    result = solve(cost, [within(x, the_set)])
    assert result.value == pytest.approx(np.sum((flat @ matrix.T - RESPONSE) ** 2, axis=1).min())
    hull = cp.Problem(cp.Minimize(cost), the_set.hull(x)).solve(solver=cp.CLARABEL)
    assert result.bound == pytest.approx(hull, rel=1e-6)


@pytest.mark.parametrize("variant", BENCHMARK["VARIANTS"])
@pytest.mark.parametrize("family", BENCHMARK["FAMILIES"], ids=lambda family: family.__name__)
def test_a_set_known_only_by_its_projection(family, variant):
    case = family(np.random.default_rng(100), variant)
    result = solve(case.cost, case.convex + case.others)
    assert result.value == pytest.approx(case.optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "values"),
    [
        (cp.norm1, lambda r: np.abs(r).sum(axis=1)),
        (lambda r: cp.sum(cp.logistic(r)), lambda r: np.logaddexp(0, r).sum(axis=1)),
        (cp.sum, lambda r: r.sum(axis=1)),
    ],
)
def test_other_costs_under_a_cone(loss, values):
    x, points = cp.Variable(9), FINITE["choose"][1]
    points = points[np.linalg.norm(points @ MATRIX[:3].T, axis=1) <= 2]
    result = solve(
        loss(MATRIX @ x - RESPONSE), [within(x, Choose(4)), cp.norm(MATRIX[:3] @ x) <= 2]
    )
    assert result.value == pytest.approx(values(points @ MATRIX.T - RESPONSE).min(), rel=1e-6)


def test_levels_with_a_price_a_limit_on_changes_and_a_second_set():
    x, points = cp.Variable(9), FINITE["levels"][1]
    cost = cp.sum_squares(MATRIX @ x - RESPONSE)
    costs, counts = np.sum((points @ MATRIX.T - RESPONSE) ** 2, axis=1), np.sum(points != 0, axis=1)
    levels, steady = within(x, Levels(LEVELS)), np.sum(np.diff(points) != 0, axis=1) <= 2
    assert solve(cost + card(x), [levels]).value == pytest.approx(np.min(costs + counts))
    assert solve(cost, [levels, card(cp.diff(x)) <= 2]).value == pytest.approx(costs[steady].min())
    both = solve(cost, [levels, within(x, sets.SparseBox(2))])
    assert both.value == pytest.approx(costs[counts <= 2].min())


@pytest.mark.parametrize(("side", "seen"), [(12, 0.6), (20, 0.5)])
def test_matrix_completion(side, seen):
    rng, x = np.random.default_rng(7), cp.Variable((side, side))
    truth = rng.normal(size=(side, 2)) @ rng.normal(size=(2, side))
    known = rng.random(truth.shape) < seen
    solve(cp.sum_squares(x), [within(x, LowRank(2)), x[known] == truth[known]], effort=0.3)
    assert x.value == pytest.approx(truth, abs=1e-6)


def test_proofs():
    x, goal = cp.Variable((4, 3)), MATRIX[:4, :3]
    distance, rest = cp.sum_squares(x - goal), np.sum(np.linalg.svd(goal)[1][1:] ** 2)
    result = solve(distance, [within(x, LowRank(1))])
    assert (result.status, result.value) == ("optimal", pytest.approx(rest))
    result = solve(distance, [within(x, own(project=lambda _, x: LowRank(1).project(x)))])
    assert (result.status, result.value) == ("feasible", pytest.approx(rest))
    assert solve(cp.sum(cp.multiply(goal, x)), [within(x, Assignment())]).status == "optimal"
    assert solve(distance, [within(x, Choose(3)), cp.sum(x) >= 4]).status == "infeasible"
    odd = [within(x, Levels([0, 2])), cp.sum(x) == 3]
    assert solve(distance, odd, effort=0.1).status == "not_found"


def test_a_cost_that_falls_for_ever_gives_no_false_claim():
    x = cp.Variable((3, 3))
    result = solve(cp.sum(x), [within(x, LowRank(1))], effort=0.1)
    assert result.status in ("feasible", "not_found") and result.bound == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Levels([]), "no values"),
        (lambda: Levels([0, np.nan]), "NaN"),
        (lambda: Choose(1.5), "whole number"),
        (lambda: Choose(4).project(np.zeros(3)), "Lower k"),
        (lambda: Annulus(2, 1), "out of order"),
        (lambda: LowRank(-1), "whole number"),
        (lambda: Orthogonal().project(np.zeros(3)), "holds matrices"),
        (lambda: Assignment().project(np.zeros(3)), "holds matrices"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize(
    ("hook", "message", "stops_a_solve"),
    [
        ({"neighbours": lambda _, p: [p / 3 + 0.1]}, "neighbours is outside", False),
        ({"neighbours": lambda _, p: [p[1:]]}, "neighbours must return or yield", True),
        ({"hull": lambda _, x: [x <= 0.5]}, "leaves out a point", False),
        ({"hull": lambda _, x: x <= 1}, "hull must return a list", True),
    ],
)
def test_a_faulty_hook_is_named(hook, message, stops_a_solve):
    x, faulty = cp.Variable(9), own(project=lambda _, x: Choose(2).project(x), **hook)
    with pytest.raises(ModelError, match=message):
        sets.check(faulty, 9)
    if stops_a_solve:
        with pytest.raises(ModelError, match=message):
            solve(cp.sum_squares(MATRIX @ x - RESPONSE), [within(x, faulty)])
        assert x.value is None


def test_a_cost_that_is_infinite_on_most_of_the_set():
    x = cp.Variable(6)
    result = solve(-cp.sum(cp.log(x)), [within(x, Levels([0, 1, 2, 3])), cp.sum(x) <= 9])
    assert result.value == pytest.approx(-3 * np.log(2))


def test_a_point_is_returned_however_short_the_time():
    x = cp.Variable(9)
    result = solve(cp.sum_squares(MATRIX @ x - RESPONSE), [within(x, Choose(4))], time_limit=1e-6)
    assert result.status == "feasible" and sorted(x.value) == [0] * 5 + [1] * 4
