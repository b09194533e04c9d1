"""Which boolean variables may be indicators, and the constraints in which they stand.

An indicator is tied to continuous entries by big-M rows such as x <= M * on, and otherwise it is
only added up. Indicators become rules, and get their values afterwards.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.pnorm import Pnorm

from cvxcard.atoms.card import Card
from cvxcard.bridge.constraints.sorting import is_equality, linear_sides, read_constraint
from cvxcard.bridge.reading.affine import Affine, read
from cvxcard.bridge.reading.survey import holds_rule, replaced
from cvxcard.utilities.arrays import Floats

_MOST_IN_A_ROW = 2  # one for each sign; a row with more pays fees from a budget


class StaysBoolean(Exception):
    """These variables play another part. The parse starts again without them."""

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.ids = {variable.id for variable in variables}


class BigMRows(NamedTuple):
    """`affine` is at most zero, or `equal` to it."""

    affine: Affine
    equal: bool
    offset_when_on: Floats | None  # with every indicator at one; None if that loses no digits


def possible_binaries(variables: list[cp.Variable]) -> list[cp.Variable]:
    """The variables that are boolean throughout, and nothing else."""
    return [
        v
        for v in variables
        if v.attributes["boolean"] is True and sum(map(bool, v.attributes.values())) == 1
    ]


def require_only_in_sums(root: Any, affine: Affine | None, ids: Collection[int]) -> None:
    """Indicators may stand only in sums, and not beside a rule or another boolean."""
    if not (own := [v for v in root.variables() if v.id in ids]):
        return
    if affine is None:
        raise StaysBoolean(own)
    if hidden := [v for atom, _ in affine.atoms() for v in atom.variables() if v.id in ids]:
        raise StaysBoolean(hidden)
    others = any(v.attributes["boolean"] and v.id not in ids for v, _ in affine.variables())
    if isinstance(root, cp.Constraint) and (others or holds_rule(root)):
        raise StaysBoolean(own)


def as_big_m_rows(
    constraint: cp.Constraint, affine: Affine, ids: Collection[int]
) -> list[Affine] | None:
    """The constraint's linear rows, if each is a big-M row or holds booleans alone."""
    if (sides := linear_sides(constraint, affine)) is None:
        return None
    booleans, others = (_entries_in_rows(part) for part in sides[0].split(ids))
    return None if np.any((booleans > _MOST_IN_A_ROW) & (others > 0)) else sides


def with_ends(
    constraint: cp.Constraint, sides: list[Affine], ids: Collection[int]
) -> list[BigMRows]:
    """Reads the rows again with the indicators at one, since (held + M) - M is not held."""
    equal, variables = is_equality(constraint), constraint.variables()
    ones = {id(v): cp.Constant(np.ones(v.shape)) for v in variables if v.id in ids}
    if len(ones) == len(variables) or not any(side.offset.any() for side in sides):
        return [BigMRows(side, equal, None) for side in sides]
    affine = read_constraint(replaced(constraint, ones))
    assert affine is not None
    exact = linear_sides(constraint, affine) or []
    return [BigMRows(side, equal, on.offset) for side, on in zip(sides, exact, strict=True)]


def as_norm_rows(
    constraint: cp.Constraint, affine: Affine, ids: Collection[int]
) -> tuple[cp.Constraint, list[Affine]] | None:
    """norm(x) <= M * on, as norm(x) <= M and the rows abs(x) <= M * on."""
    indicator, rest = affine.split(ids)
    if is_equality(constraint) or affine.offset.any() or len(indicator.terms) != 1:
        return None
    if len(rest.terms) != 1 or rest.variables() or np.any(_entries_in_rows(indicator) != 1):
        return None
    ((atom, block),), ((variable, reach),) = rest.atoms(), indicator.variables()
    row, output, weight = block.triples()
    if (outputs := _output_of_entries(atom)) is None or len(np.unique(output)) < len(output):
        return None
    if (inside := read(atom.args[0])).atoms() or weight.min() < 0 or reach.triples()[2].max() > 0:
        return None
    place = np.full(atom.size, -1)
    place[output] = np.arange(len(output))
    entry = np.flatnonzero(place[outputs] >= 0)
    bound = indicator.take(row[place[outputs[entry]]])
    size = inside.take(entry).scaled(weight[place[outputs[entry]]])
    rows = [Affine(side.terms | bound.terms, side.offset) for side in (size, size.scaled(-1.0))]
    return replaced(constraint, {id(variable): cp.Constant(np.ones(variable.shape))}), rows


def as_counts(objective: Any, indicators: list[cp.Variable]) -> Any:
    """The objective with each indicator written as the count of itself, which reads as a price."""
    return replaced(objective, {id(v): Card(v, (), None) for v in indicators})


def _output_of_entries(atom: cp.Expression) -> Any:
    """For a norm, the output that bounds the magnitude of each entry; otherwise None."""
    if isinstance(atom, cp.abs):
        return np.arange(atom.size)
    is_p_norm = isinstance(atom, Pnorm) and atom.p > 1
    if not is_p_norm and not isinstance(atom, cp.norm1 | cp.norm_inf):
        return None
    inside = atom.args[0]
    kept = np.sum(np.empty(inside.shape, bool), axis=atom.axis, keepdims=True).shape
    outputs = np.arange(atom.size).reshape(kept, order="F")
    return np.broadcast_to(outputs, inside.shape).ravel(order="F")


def _entries_in_rows(affine: Affine) -> Any:
    rows = [block.triples()[0] for _, block in affine.terms.values()]
    return np.bincount(np.concatenate([np.arange(0), *rows]), minlength=len(affine.offset))
