"""Where the user's variables lie in z, and what their attributes ask for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.matrix_stuffing import extract_mip_idx

from cvxcard.atoms.rule_atom import as_array
from cvxcard.bridge.reading.affine import Affine
from cvxcard.bridge.reading.builder import csr
from cvxcard.bridge.reading.memo import Memo
from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.quiet import no_warnings


class Layout:
    """The variables side by side, each flattened by columns."""

    def __init__(self, variables: list[cp.Variable], memo: Memo | None = None) -> None:
        """`memo` is for readings that depend on where the variables lie."""
        if not variables:
            raise ModelError("The problem has no variables, so there is nothing to choose.")
        self.variables, self.memo = variables, memo or Memo()
        self.first: dict[int, int] = {}
        self.size = 0
        for variable in variables:
            self.first[variable.id] = self.size
            self.size += variable.size

    def span(self, variable: cp.Variable) -> slice:
        return slice(self.first[variable.id], self.first[variable.id] + variable.size)

    def columns(self, variables: Iterable[cp.Variable]) -> Ints:
        """Those of these variables, end to end."""
        parts = (self.first[variable.id] + np.arange(variable.size) for variable in variables)
        return np.concatenate([np.arange(0), *parts])

    def triples(self, affine: Affine) -> tuple[Ints, Ints, Floats]:
        """The nonzero coefficients of the variables, by row and column of z."""
        parts = [
            (self.first[variable.id], block.triples()) for variable, block in affine.variables()
        ]
        none = np.zeros(0, np.int64)
        return (
            np.concatenate([none] + [part[0] for _, part in parts]),
            np.concatenate([none] + [first + part[1] for first, part in parts]),
            np.concatenate([np.zeros(0)] + [part[2] for _, part in parts]),
        )

    def matrix(self, affine: Affine) -> sp.csr_array:
        return csr(self.triples(affine), len(affine.offset), self.size)

    def values(self, z: Floats) -> list[Floats]:
        return [z[self.span(v)].reshape(v.shape, order="F") + 0.0 for v in self.variables]

    def place(self, z: Floats) -> None:
        """Set the values as a solver does, without CVXPY's projection onto the attributes."""
        for variable, value in zip(self.variables, self.values(z), strict=True):
            variable.save_value(
                sp.diags_array(np.diag(value)) if variable.attributes["diag"] else value
            )

    def start(self, size: int) -> Floats | None:
        """The variables' present values as a z, with zero for the rest; None if none is set."""
        z, any_set = np.zeros(size), False
        for variable in self.variables:
            with dense_reads([variable]):
                value = variable.value
            if value is not None:
                z[self.span(variable)], any_set = as_array(value).ravel(order="F"), True
        return np.nan_to_num(z, posinf=0.0, neginf=0.0) if any_set else None

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for variable in self.variables:
            lower[self.span(variable)], upper[self.span(variable)] = attribute_bounds(variable)
        return lower, upper

    def integer(self, size: int) -> Bools:
        mask = np.zeros(size, bool)
        for variable in self.variables:
            mask[self.span(variable)] = _marked(variable, "boolean") | _marked(variable, "integer")
        return mask


@contextmanager
def dense_reads(variables: list[cp.Variable]) -> Iterator[None]:
    """Within the block, sparse and diagonal variables have values that any atom can take."""
    with ExitStack() as stack:
        for variable in variables:
            if variable.attributes["diag"] and sp.issparse(value := variable.value):
                stack.callback(variable.save_value, value)
                variable.save_value(value.toarray())
        if any(variable.attributes["sparsity"] for variable in variables):
            stack.enter_context(no_warnings())  # CVXPY warns on reading a sparse one
        yield


def attribute_bounds(variable: cp.Variable) -> tuple[Floats, Floats]:
    lower, upper = np.full(variable.size, -np.inf), np.full(variable.size, np.inf)
    attributes = variable.attributes
    if attributes.get("bounds") is not None:
        lower, upper = (_bound(variable, side) for side in attributes["bounds"])
    if variable.is_nonneg() and not attributes["boolean"]:
        lower = np.maximum(lower, 0.0)
    if variable.is_nonpos():
        upper = np.minimum(upper, 0.0)
    if attributes["boolean"]:
        boolean = _marked(variable, "boolean")
        lower[boolean], upper[boolean] = lower[boolean].clip(min=0), upper[boolean].clip(max=1)
    if attributes["diag"] or attributes["sparsity"]:
        empty = np.ones(variable.shape, bool)
        empty[np.diag_indices(len(empty)) if attributes["diag"] else variable.sparse_idx] = False
        lower[empty.ravel(order="F")] = upper[empty.ravel(order="F")] = 0.0
    return lower, upper


def attribute_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """Symmetry and definiteness, which bounds cannot state."""
    attributes = variable.attributes
    if not any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        return []
    rows, columns = np.triu_indices(variable.shape[-1], 1)
    batch = (slice(None),) * (variable.ndim - 2)
    above, below = (*batch, rows, columns), (*batch, columns, rows)
    constraints = [variable[above] == variable[below]] if len(rows) else []
    if attributes["PSD"] or attributes["NSD"]:
        constraints.append(variable >> 0 if attributes["PSD"] else variable << 0)
    return constraints


def _bound(variable: cp.Variable, side: Any) -> Floats:
    value = side.value if isinstance(side, cp.Expression) else side
    if value is None or np.isnan(as_array(value)).any():
        raise ModelError(
            f"A bound of {variable.name()} is NaN or an unset Parameter. Give it a value."
        )
    return np.broadcast_to(as_array(value), variable.shape).flatten(order="F")


def _marked(variable: cp.Variable, attribute: str) -> Bools:
    """The entries that are boolean, or integer, as CVXPY would tell its solvers."""
    marking = variable.attributes[attribute]
    mask = np.full(variable.size, marking is True)
    if not isinstance(marking, bool):
        try:
            places = extract_mip_idx([variable])[attribute == "integer"]
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"CVXPY cannot read {attribute}={marking} for {variable.name()}. Give one tuple "
                "of positions for each axis, as np.nonzero does."
            ) from error
        mask[[place[0] for place in places]] = True
    return mask
