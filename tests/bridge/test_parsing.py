"""Our reading of expressions against CVXPY's own evaluation."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxcard import card
from cvxcard.bridge.parse import Parser
from cvxcard.bridge.reading.affine import read

rng = np.random.default_rng(0)
x, y, t = cp.Variable(4), cp.Variable((3, 4)), cp.Variable()
A, B, v = rng.normal(size=(3, 4)), rng.normal(size=(4, 4)), rng.normal(size=4)
PSD = B.T @ B
p = cp.Parameter((3, 4), value=A)

AFFINE = [
    -x / 2 + t,
    x[::-1] + x[[0, 0, 3, 1]],
    x[np.array([True, False, True, True])],
    y[1:, ::2] - y[:2, 1:3].T,
    y + cp.reshape(x, (1, 4), order="F"),
    cp.multiply(A, y) / (2 + np.abs(A)),
    cp.multiply(v, B @ x - 1) * 3,
    v @ x + x @ v,
    x @ B - (p @ x)[0],
    y @ B + p,
    A.T @ y,
    y @ v,
    v[:3] @ y,
    sp.csr_array(A) @ (x + 1),
    y @ sp.csc_matrix(B),
    cp.sum(y, axis=0) + cp.sum(y),
    cp.sum(y, axis=1, keepdims=True),
    cp.mean(y, axis=1),
    cp.hstack([x, t, 2.0, A @ x]),
    cp.vstack([y, A]),
    cp.vstack([x, v]),
    cp.bmat([[y, A], [A, y]]),
    cp.reshape(y, (2, 6), order="C"),
    cp.vec(y, order="F"),
    cp.diff(y, 2, axis=1),
    cp.cumsum(x + 1),
    cp.cumsum(y, axis=1),
    cp.diag(x) + cp.trace(y @ A.T),
    cp.diag(y[:, :3] + 1),
    cp.upper_tri(y[:, 1:]),
    cp.kron(A[:2, :2], y),
    cp.convolve(v, x),
    cp.outer(x, v),
]

QUADRATIC = [
    cp.quad_form(2 * x - v, PSD) / 3,
    cp.quad_form(x[[2, 0, 1, 3]], sp.csr_array(PSD)) - v @ x,
    cp.quad_form(x[[0, 0, 1, 2]], PSD),
    cp.quad_form(A @ x + t + 1, A @ A.T),
    cp.quad_form(B @ x - v, A.T @ A),
    -cp.quad_form(x, -PSD),
    x @ PSD @ x,
    cp.sum_squares(A @ x + t - 2) + cp.sum_squares(y @ B - A),
    cp.quad_over_lin(cp.multiply(v, x) - 1, 4),
    np.abs(v) @ cp.square(B @ x - v) + 7,
    cp.sum(cp.power(cp.abs(x - 1), 2)),
    cp.norm(A @ x - 1) ** 2 + cp.norm(y, "fro") ** 2,
    cp.sum_squares(sp.csr_array(A) @ x - y[:, 0]),
]


@pytest.fixture(autouse=True)
def _values():
    for variable in (x, y, t):
        variable.value = rng.normal(size=variable.shape)


@pytest.mark.parametrize("expr", AFFINE, ids=range(len(AFFINE)))
def test_affine_expressions(expr):
    affine = read(expr)
    assert not affine.atoms()
    parts = [block.array() @ np.ravel(var.value, order="F") for var, block in affine.variables()]
    assert sum(parts) + affine.offset == pytest.approx(np.ravel(expr.value, order="F"))


@pytest.mark.parametrize("cost", QUADRATIC, ids=range(len(QUADRATIC)))
def test_quadratic_costs_need_no_cone(cost):
    parsed = Parser(cp.Problem(cp.Minimize(cost), [card(x) <= 2])).parse()
    model, z = parsed.model, parsed.start()
    hessian, every = model.program.hessian, np.arange(len(z))
    assert model.smooth is None and not model.program.cones
    assert model.objective.value(model.program.cost(z)) == pytest.approx(cost.value)
    matrix = hessian.block(every)
    explicit, factor = hessian.sparse_parts(every)
    assert matrix @ z == pytest.approx(hessian.dot(z))
    assert matrix.diagonal() == pytest.approx(hessian.diagonal)
    rows = np.zeros(matrix.shape)
    for j in every:
        hessian.add_row(j, rows[j])
    assert rows == pytest.approx(matrix)
    assert hessian.sparse_rows(every[1:]).toarray() == pytest.approx(matrix[1:])
    assert (explicit + factor.T @ factor).toarray() == pytest.approx(matrix)


CONIC = [
    lambda z: (cp.log_sum_exp(A @ z), [cp.sum(z) == 1, z >= 0]),
    lambda z: (-cp.geo_mean(z + 1), [np.abs(v) @ z <= 1, z >= 0]),
    lambda z: (cp.lambda_max(PSD + cp.diag(z)), [cp.norm(z, 1) <= 1]),
    lambda z: (-cp.log_det(PSD + cp.diag(z)), [cp.sum(z) <= 1, z >= 0]),
    lambda z: (cp.sum(cp.huber(B @ z - 3 * v)) + cp.sum_squares(z), []),
    lambda z: (v @ z, [cp.PowCone3D(z[0] + 1, z[1] + 1, z[2], 0.3), cp.abs(z) <= 2]),
    lambda z: (cp.norm((A + 1j * p.value[::-1]) @ z - 1j), []),
    lambda z: (v @ z, [cp.quad_form(z, PSD) + z[0] <= 1]),
]


@pytest.mark.parametrize("solver", [None, cp.SCS])
@pytest.mark.parametrize("build", CONIC)
def test_cones_of_every_kind(build, solver):
    z = cp.Variable(4)
    cost, constraints = build(z)
    expected = min(
        cp.Problem(cp.Minimize(cost), [*constraints, z[j] == 0]).solve(cp.CLARABEL)
        for j in range(4)
    )
    problem = cp.Problem(cp.Minimize(cost), [*constraints, card(z) <= 3])
    assert problem.solve(method="card", solver=solver) == pytest.approx(
        expected, rel=1e-4, abs=1e-6
    )
