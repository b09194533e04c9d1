import cvxpy as cp
import pytest

import cvxcard


def test_the_root_of_a_form_is_refused_with_the_way_forward():
    _, cov = cvxcard.datasets.factor_market(6)
    w = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sqrt(cp.quad_form(w, cov))), [cvxcard.card(w) <= 2])
    with pytest.raises(cvxcard.ModelError, match="Minimise the quad_form itself"):
        cvxcard.solve(problem)
