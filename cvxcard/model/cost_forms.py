"""A quadratic cost in the forms that a proof needs: convex, factored, or fit for a MIP solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model.convexity import is_definite, square_root
from cvxcard.model.hessian import Explicit, Factor, Hessian
from cvxcard.model.program import Program
from cvxcard.utilities.arrays import Floats, dense

_LARGEST_BLOCK = 1000  # columns; a larger Q is not made dense to be tested
_PLAINLY_DEFINITE = 1e-7  # of the diagonal: CPLEX's own test is about this coarse


def convex_from_below(program: Program, lower: Floats, upper: Floats) -> Program:
    """A convex cost that is nowhere higher within the bounds, where Q is slightly indefinite.

    The constant is -inf if a bound that this takes is infinite.
    """
    deficit = program.hessian.deficit
    if not deficit.any():
        return program
    hessian = replace(program.hessian.plus_diagonal(deficit), deficit=np.zeros(0))
    low, high = np.where(deficit > 0, [lower, upper], 0.0)
    if not np.isfinite(high - low).all():
        return replace(program, hessian=hessian, constant=-np.inf)
    # Add deficit * (z - low) * (z - high) / 2, which is never positive.
    return replace(
        program,
        hessian=hessian,
        linear=program.linear - deficit * (low + high) / 2,
        constant=program.constant + deficit @ (low * high) / 2,
    )


def factored(hessian: Hessian) -> Any:
    """A sparse F with F'F = Q."""
    explicit, factor = hessian.sparse_parts(np.arange(hessian.size))
    explicit = sp.csr_array(explicit)
    explicit.eliminate_zeros()
    lengths = np.diff(explicit.indptr)
    alone, linked = np.flatnonzero(lengths == 1), np.flatnonzero(lengths > 1)
    identity = sp.eye_array(hessian.size, format="csr")
    parts = [factor, sp.diags_array(np.sqrt(explicit.diagonal().clip(0)), format="csr")[alone]]
    if len(linked):
        root = square_root(dense(explicit[linked][:, linked]))
        parts.append(sp.csr_array(root) @ identity[linked])
    return sp.csc_array(sp.vstack(parts))


def dense_factor(hessian: Hessian) -> Floats:
    """F such that Q is its separable part plus F'F. It has at most `factor_rows` rows."""
    parts = [np.zeros((0, hessian.size))]
    for term in hessian.terms:
        if isinstance(term, Factor):
            factor = np.sqrt(term.weight) * dense(term.matrix)
        else:
            factor = square_root(term.block(np.arange(len(term.columns))))
        parts.append(np.zeros((len(factor), hessian.size)))
        parts[-1][:, term.columns] = factor
    return np.vstack(parts)


def solver_friendly(hessian: Hessian, sizes: Floats) -> Hessian:
    """Q in other units; as a product F'F if it is singular, which CPLEX takes for indefinite."""
    curved = np.flatnonzero(hessian.diagonal)
    has_few_factors = any(term.matrix.shape[0] < len(term.columns) for term in hessian.terms)
    if hessian.terms and not has_few_factors and len(curved) <= _LARGEST_BLOCK:
        block = hessian.block(curved) * sizes[curved] * sizes[curved, None]
        if is_definite(block, -_PLAINLY_DEFINITE * block.diagonal()):
            term = Explicit(curved, block, np.ones(len(curved)), 1.0)
            return Hessian(np.zeros(hessian.size), (term,))
    if not hessian.terms:
        return Hessian(hessian.separable * sizes**2)
    factor = sp.csc_array(factored(hessian) @ sp.diags_array(sizes))
    return Hessian(np.zeros(hessian.size), (Factor(np.arange(hessian.size), factor, 1.0),))
