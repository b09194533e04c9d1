"""Implied bounds, against linear programming."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxcard.model.implied import implied_bounds


def test_a_budget_caps_its_entries_and_what_they_bound():
    rows = sp.csr_array([[1.0, 2.0, 0.0], [-3.0, 0.0, 1.0]])
    sides = np.array([1.0, -np.inf]), np.array([1.0, 0.0])
    lower, upper = implied_bounds(rows, *sides, np.zeros(3), np.full(3, np.inf))
    assert lower == pytest.approx([0, 0, 0])
    assert upper == pytest.approx([1, 0.5, 3])


@pytest.mark.parametrize("seed", range(8))
def test_no_feasible_point_is_cut_off(seed):
    rng = np.random.default_rng(seed)
    rows, most = rng.normal(size=(4, 5)) * (rng.random((4, 5)) < 0.6), rng.random(4)
    given = np.where(rng.random(5) < 0.8, -1.0, -np.inf), np.where(rng.random(5) < 0.5, 9, np.inf)
    lower, upper = implied_bounds(sp.csr_array(rows), np.full(4, -np.inf), most, *given)
    assert np.all(lower >= given[0]) and np.all(upper <= given[1])
    for direction, bound in zip([*np.eye(5), *-np.eye(5)], [*lower, *-upper], strict=True):
        answer = linprog(direction, rows, most, bounds=np.transpose(given))
        assert bound <= (answer.fun + 1e-9 if answer.success else -np.inf)
