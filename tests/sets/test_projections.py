"""Every projection against Clarabel or enumeration."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from cvxcard.sets import (
    AffineSet,
    Ball,
    Box,
    CappedSimplex,
    HalfSpace,
    Hyperplane,
    Intersection,
    SecondOrderCone,
    SparseBox,
    check,
)
from cvxcard.sets.dykstra import dykstra
from cvxcard.sets.polyhedron import Polyhedron


def convex_cases(rng, y):
    """Each set, with the same set written by hand in CVXPY."""
    n = y.size
    a, center = rng.standard_normal((2, n))
    lower, upper = -rng.random(n), rng.random(n) + 1.5 / n
    matrix = rng.standard_normal((2, n))[[0, 1, 0]]
    rhs = matrix @ center
    level = a.mean()
    simplex = [cp.sum(y) == 1, y >= 0, y <= upper]
    return {
        "box": (Box(lower, upper), [y >= lower, y <= upper]),
        "orthant": (Box(0), [y >= 0]),
        "hyperplane": (Hyperplane(a, 0.3), [a @ y == 0.3]),
        "halfspace": (HalfSpace(a, -0.3), [a @ y <= -0.3]),
        "affine": (AffineSet(matrix, rhs), [matrix @ y == rhs]),
        "ball": (Ball(0.7, center=center), [cp.norm(y - center) <= 0.7]),
        "cone": (SecondOrderCone(), [cp.norm(y[1:]) <= y[0]]),
        "simplex": (CappedSimplex(2), [cp.sum(y) == 2, y >= 0]),
        "capped": (CappedSimplex(upper=upper), simplex),
        "cut": (
            CappedSimplex(upper=upper, halfspace=HalfSpace(-a, -level)),
            [*simplex, a @ y >= level],
        ),
        "joined": (
            Intersection(Box(0, upper), Hyperplane(1, 1), HalfSpace(a, level)),
            [*simplex, a @ y <= level],
        ),
        "dykstra": (
            Intersection(Ball(0.8), Box(lower, upper), HalfSpace(a, 0.1)),
            [cp.norm(y) <= 0.8, y >= lower, y <= upper, a @ y <= 0.1],
        ),
    }


NAMES = list(convex_cases(np.random.default_rng(0), cp.Variable(3)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_convex_projection_agrees_with_clarabel(name):
    rng = np.random.default_rng(1)
    for n in (3, 8, 30):
        y, x = cp.Variable(n), cp.Parameter(n)
        the_set, by_hand = convex_cases(rng, y)[name]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x)), by_hand)
        for size in (0.1, 0.1, 1, 1, 1, 5):
            x.value = size * rng.standard_normal(n)
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
            np.testing.assert_allclose(the_set.project(x.value), y.value, atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_convex_set_passes_check(name):
    the_set, _ = convex_cases(np.random.default_rng(2), cp.Variable(5))[name]
    assert check(the_set, 5, trials=10) is None


@pytest.mark.parametrize(
    "the_set",
    [Box(0, [1, 2, 3]), Hyperplane(np.eye(2, 3), 1), Ball(), CappedSimplex(upper=[0.1, 0.2, 0.5])],
    ids=repr,
)
def test_matrices_keep_their_layout(the_set):
    assert check(the_set, (2, 3), trials=6) is None


def random_polyhedron(rng):
    """A nonempty one, often degenerate: repeated rows, fixed entries, rows tight at a vertex."""
    n, m = rng.integers(1, 25), rng.integers(1, 9)
    rows = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.choice([0.3, 1]))
    if rng.random() < 0.3:
        rows = np.round(rows)[rng.integers(m, size=m)]
    inside = rng.standard_normal(n)

    def room(size):
        return rng.choice([0, 0.1, 1, np.inf], size, p=rng.dirichlet(np.ones(4)))

    level = rows @ inside
    return inside - room(n), inside + room(n), rows, level - room(m), level + room(m)


def test_polyhedron_meets_the_optimality_conditions_from_any_warm_start():
    rng = np.random.default_rng(3)
    for _ in range(1500):
        p = Polyhedron.of(*random_polyhedron(rng))
        x = np.empty(len(p.lower))
        for size in 10 ** rng.uniform(-3, 4, 3):
            v = size * rng.standard_normal(len(x))
            assert p.project(v, x)
            slack = 1e-8 * max(1, size)
            level, pushes = p.rows @ x, p.multipliers
            assert np.all((p.floor - slack <= level) & (level <= p.ceiling + slack))
            assert np.all(np.abs(level - p.ceiling)[pushes > 0] <= slack)
            assert np.all(np.abs(level - p.floor)[pushes < 0] <= slack)
            assert np.abs(x - np.clip(v - pushes @ p.rows, p.lower, p.upper)).max() <= slack


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_simplex_in_any_units(size):
    x = np.random.default_rng(4).standard_normal(50)
    scaled = CappedSimplex(size, upper=0.1 * size).project(size * x)
    np.testing.assert_allclose(scaled / size, CappedSimplex(upper=0.1).project(x), atol=1e-12)


def test_simplex_that_is_one_point():
    x = np.random.default_rng(5).standard_normal(10)
    np.testing.assert_allclose(CappedSimplex(upper=0.1).project(x), 0.1)
    top = CappedSimplex(halfspace=HalfSpace(-np.arange(10), -9))
    np.testing.assert_allclose(top.project(x), np.eye(10)[9], atol=1e-11)


def test_dykstra_finds_the_projection_and_not_just_a_common_point():
    parts = [Hyperplane(1, 1).project, Box(0).project]
    nearest, met = dykstra(parts, np.array([2.0, 1.5, -3.0]), 1e-24, 1000)
    assert met
    np.testing.assert_allclose(nearest, [0.75, 0.25, 0], atol=1e-10)


def test_sparse_box_and_its_prox_agree_with_enumeration():
    rng = np.random.default_rng(6)
    for trial in range(300):
        n = rng.integers(1, 8)
        x = np.round(2 * rng.standard_normal(n), trial % 3)  # rounding makes ties
        lower, upper = rng.choice([-np.inf, -1, 0, 0.2], n), rng.choice([0.5, 2, np.inf], n)
        k = rng.integers(np.sum(lower > 0), n + 2)
        price = rng.random(n) * (trial % 2)

        def cost(y, x=x, price=price):
            return np.sum((y - x) ** 2) / 2 + price @ (y != 0)

        candidates = [
            np.where(np.isin(np.arange(n), support), np.clip(x, lower, upper), 0)
            for size in range(k + 1)
            for support in combinations(range(n), size)
        ]
        best = min(cost(y) for y in candidates if np.all(y >= lower))
        box = SparseBox(k, lower=lower, upper=upper)
        y = box.prox(x, price) if trial % 2 else box.project(x)
        assert np.count_nonzero(y) <= k
        assert np.all((lower <= y) & (y <= upper))
        assert cost(y) == pytest.approx(best, abs=1e-12)


def test_sparse_box_keeps_the_largest_of_many():
    x = np.random.default_rng(7).standard_normal(3000)
    for k in (0, 1, 40, 1500, 2999):
        kept = np.flatnonzero(SparseBox(k).project(x))
        assert set(kept) == set(np.argsort(-np.abs(x))[:k])


def test_hard_threshold_without_a_limit():
    assert list(SparseBox(None).prox(np.array([0.9, -1.1, 3.0]), 0.5)) == [0, -1.1, 3]


def test_sparse_box_passes_check():
    assert check(SparseBox(2, lower=-0.5, upper=2), 6, trials=10) is None
