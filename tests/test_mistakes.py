"""Each mistake gets a ModelError that names it, and leaves the problem as it was."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from markets import market, portfolio

import cvxcard
from cvxcard import ModelError, card, zero_or_at_least

x, t = cp.Variable(4, name="x"), cp.Variable(name="t")
cost = cp.sum_squares(x - 1)
INDEFINITE = np.array([[1, 2, 0, 0], [2, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]]) * 1e-4
NAN = np.array([1, np.nan, 1, 1])

MODELS = [
    (lambda: (cost - card(x), []), "rewarded.*zero_or_at_least"),
    (lambda: (cost, [card(x) >= 2]), "from below.*zero_or_at_least"),
    (lambda: (cost, [card(x) == 2]), "zero_or_at_least"),
    (lambda: (cost, [card(x) == 2, zero_or_at_least(x[:3], 1)]), "zero_or_at_least"),
    (lambda: (cost, [card(x[:2]) <= card(x[2:])]), r"axis=\(\).*zero_or_at_least"),
    (lambda: (cost, [card(x[0]) + 1 <= card(x[1:])]), "from below.*zero_or_at_least"),
    (lambda: (cost, [card(x[0]) <= card(x[1]), cp.FiniteSet(x, [0, 1])]), "smallest nonzero"),
    (lambda: (cost, [card(cp.square(x)) <= 2]), "affine"),
    (lambda: (cost, [card(cp.maximum(x, 1)) <= 2]), "affine"),
    (lambda: (cost + cp.square(card(x)), []), "inside a nonlinear atom"),
    (lambda: (cost + t * card(x), []), "inside a nonlinear atom or a product"),
    (lambda: (cost, [cp.maximum(card(x), 1) <= 2]), "inside a nonlinear atom"),
    (lambda: (cost, [card(x) <= 4 * t]), "holds a variable"),
    (lambda: (cost, [card(x) + cp.norm(x) <= 4 * t]), "max_sharpe"),
    (lambda: (cost, [card(x) <= t]), r"holds a variable\. To have the count paid for"),
    (lambda: (cost, [card(x) + cp.sum(x) == 4]), "in an equality.*with <="),
    (lambda: (cost, [card(x) + cp.sum(x) >= 4]), "from below.*zero_or_at_least"),
    (lambda: (cost, [card(x) - cp.norm(x) <= 4]), "not convex"),
    (lambda: (cost, [card(x <= 1) <= 2]), r"card\(cp\.pos\(x .*1"),
    (lambda: (cost, [card(x == 1) <= 2]), r"counted by card\(x "),
    (lambda: (cost, [card(cp.norm(cp.vstack([x, x]), axis=0)) <= 2]), "groups="),
    (lambda: (cost, [card(cp.pos(x)) >= 2]), r"zero_or_at_least\(maximum\(x"),
    (lambda: (cost, [card(x) >= 2, zero_or_at_least(cp.pos(x), 1)]), "zero_or_at_least"),
    (lambda: (cost / cp.sum(x) + t, [card(x) <= 2]), "not one ratio"),
    (lambda: (-cp.sum(x) / cp.norm(x[:2]), [x >= 0, x <= 1, card(x) <= 2]), "denominator is zero"),
    (lambda: (-cp.sum(x) / cp.norm1(x), [card(x) <= 2]), "grow without end"),
    (lambda: (cost, [zero_or_at_least(x, 1).args[0] <= 0 * t]), "holds a variable"),
    (lambda: (cost, [cp.SOC(card(x), x)]), "cone"),
    (lambda: (cost, [zero_or_at_least(x, t)]), "cannot be negative. Add x >= 0"),
    (lambda: (cost, [x >= 0, zero_or_at_least(x, cp.max(x) / 9)]), "must be affine"),
    (lambda: (cost, [zero_or_at_least(x, -1)]), "negative"),
    (lambda: (cost, [zero_or_at_least(x, [1, 2])]), "shape"),
    (lambda: (cost, [zero_or_at_least(cp.exp(x), 1)]), "affine"),
    (lambda: (cost, [card(x, axis=1) <= 1]), "axis=1"),
    (lambda: (cost, [card(x, groups="abc") <= 1]), "one label for each"),
    (lambda: (cost, [card(x, groups=[1, 2, None, 2]) <= 1]), "missing"),
    (lambda: (cost, [card(x, groups=[1, 2, np.nan, 2]) <= 1]), "missing"),
    (lambda: (cost, [card("x") <= 1]), "CVXPY expression"),
    (lambda: (-cost, [card(x) <= 2]), "not convex"),
    (lambda: (cost, [cp.norm(x) >= 1, card(x) <= 2]), "not convex"),
    (lambda: (cost, [cp.abs(x) >= 1, card(x) <= 2]), "not convex"),
    (lambda: (cost, [cp.square(x) == 1, card(x) <= 2]), "not convex"),
    (lambda: (x[0] * x[1], [card(x) <= 2]), "not convex"),
    (lambda: (cp.quad_form(x, INDEFINITE), [card(x) <= 2]), "indefinite"),
    (lambda: (cp.quad_form(x, cp.psd_wrap(INDEFINITE)), [card(x) <= 1]), "indefinite"),
    (lambda: (cp.quad_form(x, sp.csr_array(INDEFINITE)), [card(x) <= 1]), "indefinite"),
    (lambda: (cost, [cp.quad_form(x, INDEFINITE) <= 1, card(x) <= 2]), "indefinite"),
    (lambda: (-cp.quad_form(x, np.eye(4)), [card(x) <= 2]), "wrong way.*Annulus.*cookbook"),
    (lambda: (cp.sum_squares(x - NAN), [card(x) <= 2]), r"NaN at index \[1\]"),
    (lambda: (cost, [NAN @ x <= 1, card(x) <= 2]), "NaN"),
    (lambda: (cost, [sp.diags_array(NAN) @ x <= 1, card(x) <= 2]), "NaN"),
    (lambda: (cost, [x <= np.inf, card(x) <= 2]), "infinite"),
    (lambda: (cost, [card(x) <= np.nan]), "NaN"),
    (lambda: (cost, [x / 0 <= 1, card(x) <= 2]), "zero"),
    (lambda: (cost, [card(x) <= cp.Parameter(name="k")]), "Parameter k .* no value"),
    (lambda: (cost + cp.transforms.indicator([x >= 0]), [card(x) <= 2]), "indicator"),
    (lambda: (cost, [card(cp.Variable(2, complex=True)) >= 1]), r"<= K alone\.$"),
    (lambda: (cost, [zero_or_at_least(cp.abs(cp.Variable(2, complex=True)), 1)]), "complex"),
]


@pytest.mark.parametrize(("build", "message"), MODELS)
def test_models(build, message):
    x.value = np.arange(4.0)
    with pytest.raises(ModelError, match=message):
        objective, constraints = build()
        cp.Problem(cp.Minimize(objective), constraints).solve(method="card")
    assert x.value.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timelimit": 1}, "Did you mean 'time_limit'"),
        ({"algoritm": "rp"}, "Did you mean 'algorithm'"),
        ({"efort": 1, "solver": "SCS"}, "Did you mean 'effort'"),
        ({"max_iterations": 9, "solver": "SCS"}, "SCS refuses"),
        ({"eps_abs": 1e-3}, "Unknown option"),
        ({"max_iter": "many"}, "max_iter"),
        ({"algorithm": "plam"}, "Did you mean 'palm'"),
        ({"algorithm": 3}, "Unknown algorithm"),
        ({"solver": "CLARABLE"}, "Did you mean 'CLARABEL'"),
        ({"effort": 0}, "positive"),
        ({"effort": "high"}, "positive"),
        ({"time_limit": -1}, "seconds"),
        ({"gap": np.nan}, "gap"),
        ({"seed": 0.5}, "whole"),
        ({"callback": 1}, "function"),
        ({"gp": True}, "DCP"),
    ],
)
def test_options(options, message):
    problem, w = portfolio()
    value, before = problem.solve(method="card"), w.value.copy()
    with pytest.raises(ModelError, match=message):
        problem.solve(method="card", **options)
    assert problem.value == value and np.array_equal(w.value, before)


def test_solve_takes_a_problem():
    with pytest.raises(ModelError, match=r"cp\.Problem"):
        cvxcard.solve(cp.Minimize(cost))


def test_a_covariance_from_pairwise_gaps_is_not_put_down_to_rounding():
    _, cov = market()
    cov[0, 1] = cov[1, 0] = 2 * np.sqrt(cov[0, 0] * cov[1, 1])
    with pytest.raises(ModelError, match="indefinite"):
        portfolio(cov=cov.round(6))[0].solve(method="card")
