"""Bad definitions of sets are refused, and `check` names what is wrong with a faulty one."""

import cvxpy as cp
import numpy as np
import pytest

from cvxcard.errors import ModelError
from cvxcard.sets import (
    AffineSet,
    Ball,
    Box,
    CappedSimplex,
    HalfSpace,
    Hyperplane,
    Intersection,
    SecondOrderCone,
    Set,
    SparseBox,
    check,
)

X = np.array([0.3, -1.0, 2.0])


def custom(**members):
    return type("Mine", (Set,), members)()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: custom(project=lambda self, x: x), "whether it is convex"),
        (lambda: custom(convex=True), "no projection"),
        (lambda: Box(1, 0), "empty"),
        (lambda: Box([0, 0], [1, 1, 1]), "shapes"),
        (lambda: Box(np.nan), "NaN"),
        (lambda: Box("low"), "real numbers"),
        (lambda: Box(cp.Parameter()), "CVXPY expression"),
        (lambda: Box([0, 0]).project(X), r"shape \(2,\)"),
        (lambda: Hyperplane([0, 0], 1), "zero"),
        (lambda: HalfSpace([1, np.inf], 1), "infinite"),
        (lambda: HalfSpace([1, 1j], 1), "real numbers"),
        (lambda: HalfSpace([1, 1], [1, 2]), "one number"),
        (lambda: AffineSet([[1, 1], [2, 2]], [1, 1]), "contradict"),
        (lambda: AffineSet([[1, 1]], [1, 1]), "one entry for each"),
        (lambda: AffineSet([[1, 1]], 1).project(X), "2 columns"),
        (lambda: Ball(-1), "radius"),
        (lambda: SecondOrderCone().project(np.eye(2)), "holds vectors"),
        (lambda: CappedSimplex(upper=0.3).project(X), "holds no point"),
        (lambda: CappedSimplex(halfspace=HalfSpace(X, -2)).project(X), "holds no point"),
        (lambda: CappedSimplex(halfspace=(X, 1)), "must be a HalfSpace"),
        (lambda: CappedSimplex().project(X * np.nan), "NaN"),
        (lambda: SparseBox(2.5), "whole number"),
        (lambda: SparseBox(-1), "whole number"),
        (lambda: SparseBox(2, lower=1).project(X), "keep 3 entries from zero"),
        (lambda: SparseBox(2).prox(X, -1), "negative"),
        (lambda: Intersection(), "at least one"),
        (lambda: Intersection([Box(), Ball()]), "one by one"),
        (lambda: Intersection(Box(), SparseBox(1)), "not convex"),
        (lambda: Intersection(Box(0, 1), Box(2, 3)).project(X), "holds no point"),
        (lambda: Intersection(Hyperplane(1, 1), Hyperplane(1, 2)).project(X), "holds no point"),
        (lambda: Intersection(Box(2), Ball(), max_cycles=50).project(X), "do not meet"),
        (lambda: check(Box, 3), "instance"),
        (lambda: check(Box(), 0), "positive whole"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def clip_and_rescale(self, x):
    y = np.maximum(x, 0)
    return y / y.sum() if y.any() else np.full(x.shape, 1 / x.size)


def keep_one(self, x):
    return SparseBox(1).project(x)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"project": lambda self, x: None}, "must return an array"),
        ({"project": lambda self, x: x[1:]}, "Keep the shape"),
        ({"project": lambda self, x: np.maximum(x, 0, out=x)}, "changed its argument"),
        ({"project": lambda self, x: x / np.linalg.norm(x)}, "division by zero"),
        ({"project": lambda self, x: x / 2}, "projecting twice"),
        ({"project": clip_and_rescale}, "not the nearest"),
        ({"project": keep_one}, "convex = False"),
        (
            {"project": lambda self, x: np.maximum(x, 0), "constraints": lambda self, x: [x >= 1]},
            "different sets",
        ),
        (
            {"project": lambda self, x: np.maximum(x, 0), "constraints": lambda self, x: x >= 0},
            "list of DCP",
        ),
        ({"convex": False, "project": keep_one, "piece": lambda self, p: Box()}, "outside the set"),
        ({"convex": False, "project": keep_one, "piece": lambda self, p: Box(0, 0)}, "not hold"),
        ({"convex": False, "project": keep_one, "piece": lambda self, p: self}, "convex Set"),
    ],
)
def test_check_explains_a_faulty_set(members, message):
    with pytest.raises(ModelError, match=message):
        check(custom(**{"convex": True, **members}), 4)


def test_defaults_of_the_hooks():
    orthant = custom(convex=True, project=lambda self, x: np.maximum(x, 0))
    assert orthant.piece(X) is orthant
    assert orthant.constraints(cp.Variable(3)) is None
    assert Intersection(orthant, Ball()).constraints(cp.Variable(3)) is None
    assert orthant.distance(X) == 1
    assert custom(convex=False, project=keep_one).piece(X) is None
