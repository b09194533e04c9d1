"""Entries that depend on each other: parents, ties, exclusions, products and moving sizes."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from enumerating import assert_optimal
from linked_models import LINKS, linked, parents, share

import cvxcard
from cvxcard import ModelError, card, zero_or_at_least


def nearest(x, target, rules, **options):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array(target))), rules)
    result = cvxcard.solve(problem, **options)
    assert all(np.max(rule.violation()) <= 1e-9 for rule in rules)
    return result


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("seed", [0, 2])
def test_exact_agrees_with_enumeration(kind, seed):
    problem, optimum = linked(kind, seed)
    assert_optimal(cvxcard.solve(problem, algorithm="exact"), optimum(), proven=True)


@pytest.mark.parametrize("kind", [parents, share])
@pytest.mark.parametrize("seed", range(3))
def test_to_mip_has_the_same_optimum(kind, seed):
    problem, optimum = linked(kind, seed, cost_kind="absolute")
    assert cvxcard.to_mip(problem).solve(solver=cp.SCIPY) == pytest.approx(optimum(), rel=1e-5)


@pytest.mark.parametrize(
    ("counted", "target", "attributes"),
    [
        (lambda x: x, [0, 3, 2], {}),
        (lambda x: x, [-1, 3, 2], {"nonneg": True}),
        (lambda x: x, [1, -3, -2], {"nonpos": True}),
        (lambda x: cp.neg(x), [0, -3, -2], {}),
        (lambda x: 1e-3 * (x - 500), [500, 503, 502], {}),
        (lambda x: cp.hstack([x[0] + x[2], x[1], x[2]]), [-2, 3, 2], {}),
        (lambda x: x, [0, 3j, 2], {"complex": True}),
    ],
)
def test_a_parent_that_is_best_at_zero_takes_a_place(counted, target, attributes):
    x = cp.Variable(3, **attributes)
    on = card(counted(x), axis=())
    nearest(x, target, [cp.sum(on) <= 2, on[1] <= on[0]])
    assert on.value.tolist() == [1, 1, 0]
    assert x.value[1] == pytest.approx(target[1])


def test_a_parent_that_nothing_needs_stays_zero():
    x = cp.Variable(4, nonneg=True)
    nearest(x, [-1, -1, -1, 3], [card(x[[1, 3]], axis=()) <= card(x[[0, 2]], axis=())])
    assert np.flatnonzero(x.value).tolist() == [2, 3]


def test_a_whole_parent_is_at_least_one():
    x = cp.Variable(2, integer=True)
    assert nearest(x, [0.1, 3], [card(x[1]) <= card(x[0])]).value == pytest.approx(0.81)


def test_a_parent_that_must_be_zero_bars_its_child():
    x = cp.Variable(2)
    assert nearest(x, [1, 3], [x[0] == 0, card(x[1]) <= card(x[0])]).value == pytest.approx(10)


def test_a_parent_in_whole_lots_needs_its_size():
    x, lots = cp.Variable(2), cp.Variable(2, integer=True)
    rules = [x == 0.5 * lots, card(x[1]) <= card(x[0])]
    with pytest.raises(ModelError, match="smallest nonzero value"):
        nearest(x, [0, 3], rules)
    assert nearest(x, [0, 3], [*rules, zero_or_at_least(x, 0.5)]).value == pytest.approx(0.25)


def test_a_boolean_parent_is_on_beside_an_exact_zero():
    x, on = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    nearest(x, [-1, 3, 2], [x <= 9 * on, on[1] <= on[0], cp.sum(on) <= 2], algorithm="auto")
    assert (on.value.tolist(), x.value[0]) == ([1, 1, 0], 0)


def test_a_boolean_parent_does_not_count_as_a_nonzero():
    x, on = cp.Variable(3), cp.Variable(3, boolean=True)
    rules = [cp.abs(x) <= 9 * on, on[1] <= on[0], card(x) <= 1]
    assert nearest(x, [0, 3, 2], rules, algorithm="exact").value == pytest.approx(4)


def test_a_share_of_the_total():
    """(4, 4, 0.6) is 2.6 / sqrt(83) from the plane on which the third is a tenth of the sum."""
    x, part = cp.Variable(3, nonneg=True), cp.Parameter(value=0.1)
    rules = [zero_or_at_least(x, part * cp.sum(x))]
    assert nearest(x, [4, 4, 0.6], rules).value == pytest.approx(2.6**2 / 83)
    part.value = 0.3
    assert nearest(x, [4, 4, 0.6], rules).value == pytest.approx(0.36)


def test_a_moving_size_on_one_sign():
    x = cp.Variable(3)
    result = nearest(x, [4, -0.2, 0.1], [x[0] == 4, zero_or_at_least(cp.neg(x), x[0] / 4)])
    assert result.value == pytest.approx(0.04)


def test_a_moving_size_from_a_warm_start():
    x = cp.Variable(3, nonneg=True, value=np.array([5.0, 5, 0]))
    result = nearest(x, [4, 4, 0.6], [zero_or_at_least(x, 0.1 * cp.sum(x))], warm_start=True)
    assert result.value == pytest.approx(2.6**2 / 83)


def test_a_score_card():
    """Whole points under a logistic loss, against all cards with two of the ten questions."""
    rng = np.random.default_rng(1)
    answers = 1.0 * (rng.normal(size=(150, 10)) + rng.normal(size=(150, 1)) > 0)
    label = np.sign((answers - 0.5) @ rng.normal(size=10) + rng.logistic(size=150))
    cards = np.array(list(itertools.product(range(-4, 5), repeat=3))).T
    optimum = min(
        np.logaddexp(0, -label[:, None] * (answers[:, pair] @ cards[:2] + cards[2])).sum(0).min()
        for pair in itertools.combinations(range(10), 2)
    )
    points, offset = cp.Variable(10, integer=True), cp.Variable(integer=True)
    loss = cp.sum(cp.logistic(-cp.multiply(label, answers @ points + offset)))
    rules = [cp.abs(points) <= 4, cp.abs(offset) <= 4, card(points) <= 2]
    assert_optimal(cvxcard.solve(cp.Problem(cp.Minimize(loss), rules)), optimum)


def test_whole_lots_under_a_limit_on_risk():
    """Against all ways to hold three of the 14 assets."""
    rng = np.random.default_rng(0)
    risk, gain = rng.normal(0.3, 1, (20, 14)), rng.uniform(1, 2, 14)
    amounts, optimum = np.array(list(itertools.product(range(9), repeat=3))).T, np.inf
    for some in map(list, itertools.combinations(range(14), 3)):
        allowed = np.linalg.norm(risk[:, some] @ amounts, axis=0) <= 30
        optimum = min(optimum, -(gain[some] @ amounts)[allowed].max())
    lots = cp.Variable(14, integer=True)
    rules = [lots >= 0, lots <= 8, cp.norm(risk @ lots) <= 30, card(lots) <= 3]
    assert_optimal(cvxcard.solve(cp.Problem(cp.Minimize(-gain @ lots), rules)), optimum)
