"""Scaling brings a program near one, whatever the user's units."""

import cvxpy as cp
import numpy as np
import pytest

from cvxcard import card
from cvxcard.bridge.parse import Parser


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e7])
@pytest.mark.parametrize("worth", [1e-9, 1e5])
@pytest.mark.parametrize("curved", [True, False])
def test_the_solution_the_rows_and_the_cost_are_near_one(money, worth, curved):
    rng = np.random.default_rng(0)
    units = money * 10 ** rng.uniform(-2, 2, 10)
    x = cp.Variable(10, nonneg=True)
    share = cp.multiply(1 / units, x)
    cost = cp.sum_squares(rng.normal(size=(20, 10)) @ share) if curved else rng.random(10) @ share
    constraints = [1e3 * cp.sum(share) == 1e3, card(x) <= 3]
    program = Parser(cp.Problem(cp.Minimize(worth * cost), constraints)).parse().model.program
    scaling, even = program.scaling, units / 10
    sizes = [*(even / scaling.columns), *(program.row_upper * scaling.rows)]
    assert np.abs(np.log10([*sizes, program.cost(even) * scaling.cost])).max() < 2.5
    exponents = np.log2([*scaling.columns, *scaling.rows, scaling.cost])
    assert np.array_equal(exponents, exponents.round())
