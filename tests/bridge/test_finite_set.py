"""CVXPY's FiniteSet is the set Levels."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import card, datasets

MATRIX, RESPONSE = datasets.compressed_sensing(8, 5)


def test_finite_set_against_enumeration():
    x, values = cp.Variable(5), cp.Parameter(3, name="values")
    rules = [cp.FiniteSet(2 * x, values), card(x) <= 2]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ x - RESPONSE)), rules)
    choices = [np.array([-1, 0, 0.6]), np.array([0, 0.2, 1])]
    for result, choice in zip(cvxcard.sweep(problem, {values: choices}), choices, strict=True):
        points = np.array([p for p in product(choice / 2, repeat=5) if np.count_nonzero(p) <= 2])
        best = np.sum((points @ MATRIX.T - RESPONSE) ** 2, axis=1).min()
        assert result.value == pytest.approx(best)


def test_a_solve_with_a_python_set_of_values():
    x = cp.Variable(3)
    rules = [cp.FiniteSet(x, {0, 2}), card(x) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1.5, 3, 0]))), rules)
    assert problem.solve(method="card") == pytest.approx(3.25)
    assert x.value.tolist() == [0, 2, 0]
