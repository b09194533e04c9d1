"""A larger diagonal than the user wrote apart, from a quadratic that has full rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcard.exact.dual.separation import Split
from cvxcard.exact.quadratic.diagonal import DiagonalSearch, has_time_for_diagonal
from cvxcard.model.hessian import Explicit, Factor, Hessian, dense
from cvxcard.running.run import Run

_SMALL = 2000  # columns; a dense matrix of this order is made even from sparse data
_GROWTH = 3  # a larger one may take this many times the memory of the data
_GRAM_BLOCK = 2e9  # multiplications between looks at the clock, or some 50 ms


def with_more_diagonal(run: Run, split: Split) -> Split:
    hessian = split.hessian
    size, terms = hessian.size, hessian.terms
    linked = np.zeros(size, bool)
    for term in terms:
        linked[term.columns] = True
    rank, entries = sum(term.matrix.shape[0] for term in terms), sum(t.matrix.size for t in terms)
    if not terms or rank < linked.sum() or size**2 > max(_SMALL**2, _GROWTH * entries):
        return split
    if not has_time_for_diagonal(run, size):
        return split
    hessian = _through_gram(run, hessian)
    counted = np.zeros(size, bool)
    counted[run.model.rules.columns] = True
    search = DiagonalSearch(np.where(counted, split.diagonal, 0.0))
    if has_time_for_diagonal(run, size):
        search.begin(hessian.block(np.arange(size)), counted)
    gained = search.diagonal.sum() > split.diagonal[counted].sum()
    return Split(hessian, search.diagonal if gained else split.diagonal)


def _through_gram(run: Run, hessian: Hessian) -> Hessian:
    """The same matrix with its tall factors multiplied out, which makes every product cheaper."""
    terms = list(hessian.terms)
    for place, term in enumerate(terms):
        height, width = term.matrix.shape
        if not isinstance(term, Factor) or height < width:
            continue
        if sp.issparse(term.matrix):
            gram, weight = dense(term.matrix.T @ term.matrix), term.weight
        elif term.gram is not None:
            gram, weight = term.gram, 1.0
        else:
            gram, weight = np.empty((width, width)), term.weight
            side = max(int(np.sqrt(_GRAM_BLOCK / height)), 1)
            blocks = [slice(first, first + side) for first in range(0, width, side)]
            for count, rows in enumerate(blocks):
                for columns in blocks[: count + 1]:
                    run.check_time()
                    gram[rows, columns] = term.matrix[:, rows].T @ term.matrix[:, columns]
                    gram[columns, rows] = gram[rows, columns].T
        terms[place] = Explicit(term.columns, gram, np.ones(width), weight)
    return replace(hessian, terms=tuple(terms))
