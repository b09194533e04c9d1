"""Membership of a set that is known by its projection."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from cvxcard.atoms.rule_atom import RuleAtom, as_array, as_expression, quote
from cvxcard.errors import ModelError
from cvxcard.sets import Set


def within(expr: Any, set: Set) -> cp.Constraint:
    """The constraint that an affine expression lies in a set.

    Args:
        expr: An affine expression.
        set: An instance of a `cvxcard.sets.Set`, built in or your own.
    """
    expr = as_expression(expr, "within")
    if not isinstance(set, Set):
        given = f"the class {set.__name__}" if isinstance(set, type) else f"a {type(set).__name__}"
        raise ModelError(
            f"within takes an instance of a cvxcard.sets.Set, such as Box(0, 1), not {given}."
        )
    if not expr.is_affine():
        raise ModelError(f"within takes an affine expression, but {quote(expr)} is not one.")
    return Distance(expr, set) <= 0


class Distance(RuleAtom):
    """The distance from a set."""

    def __init__(self, expr: cp.Expression, set: Set) -> None:
        self.set = set
        super().__init__(expr)

    def get_data(self) -> list[Any]:
        return [self.set]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def name(self) -> str:
        return f"within({self.args[0].name()}, {type(self.set).__name__})"

    def numeric(self, values: list[Any]) -> float:
        return self.set.distance(as_array(values[0]).copy())
