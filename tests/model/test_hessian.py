"""Every way to read a Hessian, against the dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxcard.model import hessian as module
from cvxcard.model.hessian import Explicit, Factor, Hessian

N = 30


@pytest.fixture(params=["dense", "sparse", "without a Gram matrix"])
def pair(request, monkeypatch):
    if request.param == "without a Gram matrix":
        monkeypatch.setattr(module, "_WIDEST_GRAM", 0)
    rng, sparse = np.random.default_rng(0), request.param == "sparse"
    root, factor = rng.normal(size=(6, 6)), rng.normal(size=(3, 25)) * (rng.random((3, 25)) < 0.6)
    square, signs, separable = root @ root.T, rng.normal(size=6), rng.random(N)
    scattered, run = rng.permutation(N)[:6], np.arange(2, 27)
    matrix = np.diag(separable)
    matrix[np.ix_(scattered, scattered)] += 2 * square * np.outer(signs, signs)
    matrix[np.ix_(run, run)] += 3 * factor.T @ factor
    terms = (
        Explicit(scattered, sp.csr_array(square) if sparse else square, signs, 2.0),
        Factor(run, sp.csc_array(factor) if sparse else factor, 3.0),
    )
    return Hessian(separable, terms), matrix


def test_the_diagonal_and_products(pair):
    hessian, matrix = pair
    assert hessian.diagonal == pytest.approx(np.diag(matrix))
    for z in (np.cos(np.arange(N)), *np.eye(N)):
        assert hessian.dot(z) == pytest.approx(matrix @ z)


def test_rows(pair):
    hessian, matrix = pair
    for column in range(N):
        total = np.ones(N)
        hessian.add_row(column, total)
        assert total == pytest.approx(1 + matrix[column])
    chosen = np.arange(N)[::-2]
    assert hessian.sparse_rows(chosen).toarray() == pytest.approx(matrix[chosen])


@pytest.mark.parametrize("chosen", [[4], [9, 0, 3], range(N)])
def test_blocks(pair, chosen):
    (hessian, matrix), chosen = pair, np.array(chosen)
    block = matrix[np.ix_(chosen, chosen)]
    assert hessian.block(chosen) == pytest.approx(block)
    explicit, factor = hessian.sparse_parts(chosen)
    assert (explicit + factor.T @ factor).toarray() == pytest.approx(block)


def test_widening_and_a_further_diagonal(pair):
    hessian, matrix = pair
    wider = hessian.widened(N + 2).plus_diagonal(np.ones(N + 2))
    assert wider.block(np.arange(N + 2)) == pytest.approx(np.pad(matrix, (0, 2)) + np.eye(N + 2))
