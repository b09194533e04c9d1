"""The papers' own figures."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import card, datasets
from cvxcard.algorithms import DC, L1, PALM, PSPG, RP

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="needs the papers' data sets")


def markowitz(mean, cov, target, k, upper=1.0, factor=0.5):
    w = cp.Variable(len(mean), name="w")
    constraints = [w >= 0, w <= upper, cp.sum(w) == 1, mean @ w >= target, card(w) <= k]
    return cp.Problem(cp.Minimize(factor * cp.quad_form(w, cp.psd_wrap(cov))), constraints)


def risk(problem, algorithm):
    return np.sqrt(2 * cvxcard.solve(problem, algorithm=algorithm).value)


@needs_data
@pytest.mark.parametrize(("k", "average"), [(5, 227.71), (20, 64.53), (40, 36.70)])
def test_rp_table_1(k, average):
    archive = np.load(DATA / "frangioni.npz")
    values = []
    for name in sorted(key[:-2] for key in archive if key.endswith("/Q") and "200" in key):
        mean, _, upper = archive[f"{name}/assets"].T
        cov, target = archive[f"{name}/Q"].astype(float), archive[f"{name}/scalars"][0]
        problem = markowitz(mean, cov, target, k, upper, factor=1)
        values.append(cvxcard.solve(problem, algorithm=RP.paper()).value)
    assert len(values) == 30
    assert np.mean(values) == pytest.approx(average, abs=0.005)


def example_2():
    x = cp.Variable(3, name="x")
    q = np.array([[1, -2, -3], [-2, 5, 4], [-3, 4, 17]])
    return x, cp.Problem(cp.Minimize(cp.quad_form(x, q) + x[2]), [cp.abs(x) <= 1, card(x) <= 2])


@pytest.mark.parametrize(
    ("valid_inequalities", "stop", "end", "value"),
    [
        (False, [0, 0.01, -0.0318], [0, 0.0290, -0.0362], -0.0181),
        (True, [-0.01, 0, -0.01], [-0.1875, 0, -0.0625], -0.03125),
    ],
)
def test_dc_example_2(valid_inequalities, stop, end, value):
    x, problem = example_2()
    method = DC.paper(t=0.01, runs=1, valid_inequalities=valid_inequalities)
    x.value = np.zeros(3)
    result = cvxcard.solve(problem, algorithm=method, warm_start=True)
    assert result.value == pytest.approx(value, abs=5e-5)
    assert x.value == pytest.approx(end, abs=5e-5)

    x.value = np.zeros(3)  # the same again, one subproblem at a time
    for _ in range(3):
        last = method.subproblem(problem).solve(solver=cp.CLARABEL, tol_gap_abs=1e-12)
    assert x.value == pytest.approx(stop, abs=5e-5)
    assert result.history[-1].cost == pytest.approx(last, abs=1e-7)


def test_l1_on_example_2():
    _, problem = example_2()
    result = cvxcard.solve(problem, algorithm=L1.paper())
    assert result.history[0].cost == pytest.approx(-0.0625)
    assert result.value == pytest.approx(0, abs=1e-12)


SIX_ASSETS = [  # K, the return of the paper's table 3, and the least risk by enumeration
    (1, 0.0018, 0.1949),
    (2, 0.0016, 0.1631),
    (3, 0.0017, 0.1516),
    (4, 0.0017, 0.1442),
    (5, 0.0012, 0.1410),
    (6, 0.0003, 0.1393),
]


@pytest.mark.parametrize(("k", "target", "least"), SIX_ASSETS)
def test_six_assets(k, target, least):
    problem = markowitz(*datasets.six_assets(), target, k)
    assert risk(problem, "palm") == pytest.approx(least, abs=5e-5)
    assert least - 5e-5 <= risk(problem, "pspg") <= 1.07 * least


def test_six_assets_without_a_binding_limit_give_the_minimum_variance_portfolio():
    result = cvxcard.solve(markowitz(*datasets.six_assets(), -1, 6), algorithm="pspg")
    assert result["w"] == pytest.approx([0.0961, 0.1168, 0.2625, 0.2140, 0.1429, 0.1677], abs=5e-5)
    assert np.sqrt(2 * result.value) == pytest.approx(0.1379, abs=5e-5)


def test_pspg_starts_from_the_penalty_of_table_3():
    result = cvxcard.solve(markowitz(*datasets.six_assets(), 0.0003, 6), algorithm=PSPG.paper())
    assert result.history[-1].penalty == pytest.approx(0.117556, abs=1e-6)
    assert np.sqrt(2 * result.history[-1].cost) == pytest.approx(0.1394, abs=2e-4)


@needs_data
@pytest.mark.parametrize(
    ("k", "target", "papers", "least"),
    [
        (1, 0.0097, 0.1382, 0.0717),
        (2, 0.0126, 0.1382, 0.0591),
        (3, 0.0133, 0.1382, 0.0544),
        (4, 0.0132, 0.1382, 0.0523),
        (5, 0.0133, 0.1382, 0.0516),
        (10, 0.0136, 0.1382, 0.0510),
        (15, 0.0133, 0.0678, 0.0509),
        (20, 0.0132, 0.0530, 0.0509),
    ],
)
def test_pspg_beats_its_table_4(k, target, papers, least):
    mean, cov = datasets.read_port(DATA / "orlib" / "port1.txt")
    found = risk(markowitz(4 * mean, 4 * cov, target, k), "pspg")
    assert least - 5e-5 <= found < min(papers, 1.15 * least)


@needs_data
@pytest.mark.parametrize(("k", "papers"), [(5, 1.6833e-4), (10, 1.5281e-4), (15, 1.5232e-4)])
def test_palm_table_2_on_the_nikkei(k, papers):
    prices = datasets.read_indtrack(DATA / "orlib" / "indtrack5.txt")
    returns = np.diff(np.log(prices.assets), axis=0)
    problem = markowitz(returns.mean(axis=0), np.cov(returns.T, bias=True), returns.mean(), k)
    assert 1.5231e-4 <= cvxcard.solve(problem, algorithm="palm").value <= 1.02 * papers
    assert cvxcard.solve(problem, algorithm=PALM.paper()).value <= 1.2 * papers
