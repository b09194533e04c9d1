"""A larger diagonal than the user wrote apart, from a quadratic that has full rank."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import ArpackError, eigsh

from cvxcard.exact.dual.separation import Split
from cvxcard.exact.nodes.work_limit import Budget, cholesky_work
from cvxcard.exact.quadratic.diagonal import MARGIN, STEP_FACTORS, DiagonalSearch, lacks_rank
from cvxcard.model.convexity import is_definite
from cvxcard.model.hessian import Explicit, Factor, Hessian
from cvxcard.running.run import Run, Stop
from cvxcard.utilities.arrays import Bools, Floats, dense
from cvxcard.utilities.threads import finish_by

_SMALL = 2000  # columns; a dense matrix of this order is made even from sparse data
_SAMPLE = 400  # columns show a sample covariance of few periods to be singular
_GROWTH = 3  # a larger one may take this many times the memory of the data
_SHARE = 0.8  # of Lanczos's estimate, which is too high, is taken out
_RESTARTS = 8  # of ten products each; together they take about as long as the factor


def with_more_diagonal(budget: Budget, split: Split) -> Split:
    run, hessian = budget.run, split.hessian
    size, terms = hessian.size, hessian.terms
    entries = sum(term.matrix.size for term in terms)
    counted = np.isin(np.arange(size), run.model.rules.columns)
    if not terms or size**2 > max(_SMALL**2, _GROWTH * entries):
        return split
    work = (2 if size > _SMALL else STEP_FACTORS) * cholesky_work(size)
    if lacks_rank(hessian, np.arange(size)) or not budget.allows(work):
        return split
    sample = np.flatnonzero(hessian.diagonal)[:_SAMPLE]
    if size > 2 * _SAMPLE and not is_definite(
        hessian.block(sample), -MARGIN * hessian.diagonal[sample]
    ):
        return split
    budget.charge(work)
    hessian, written = _through_gram(run, hessian), np.where(counted, split.diagonal, 0.0)
    diagonal = None
    if size > _SMALL:
        diagonal = finish_by(run.deadline, partial(_by_lanczos, hessian, counted))
        run.check_time()
    if diagonal is None:
        search = DiagonalSearch(written)
        if size <= _SMALL or budget.allows(STEP_FACTORS * cholesky_work(size)):
            search.begin(hessian.rows(np.arange(size)), counted)
        diagonal = search.diagonal
    return Split(hessian, diagonal if diagonal.sum() > written.sum() else split.diagonal)


def _by_lanczos(hessian: Hessian, counted: Bools) -> Floats | None:
    """A multiple of the matrix's own diagonal, which one Cholesky factor proves.

    None if the least eigenvalue is too small against the others to be found this way.
    """
    matrix = hessian.rows(np.arange(hessian.size))
    own = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0)
    counted = counted & (matrix.diagonal() > 0)
    matrix /= np.sqrt(own)
    matrix /= np.sqrt(own)[:, None]
    np.fill_diagonal(matrix, 1.0)
    start = np.cos(np.arange(len(own)) ** 2)
    try:
        (least,), _ = eigsh(matrix, 1, which="SA", v0=start, maxiter=_RESTARTS, tol=1 - _SHARE)
        np.fill_diagonal(matrix, 1 - MARGIN - _SHARE * least * counted)
        np.linalg.cholesky(matrix)  # unlike SciPy's, it lets the caller's thread run
    except (ArpackError, np.linalg.LinAlgError):
        return None
    return _SHARE * least * counted * own if least > 0 else None


def _through_gram(run: Run, hessian: Hessian) -> Hessian:
    """The same matrix with its tall factors multiplied out, which makes every product cheaper."""
    terms = list(hessian.terms)
    for place, term in enumerate(terms):
        height, width = term.matrix.shape
        if not isinstance(term, Factor) or height < width:
            continue
        gram = finish_by(run.deadline, partial(_multiplied_out, term))
        if gram is None:
            raise Stop
        terms[place] = Explicit(term.columns, gram, np.ones(width), 1.0)
    return replace(hessian, terms=tuple(terms))


def _multiplied_out(term: Factor) -> Floats:
    if term.gram is not None:
        return term.gram
    gram = dense(term.matrix.T @ term.matrix)
    gram *= term.weight
    return gram
