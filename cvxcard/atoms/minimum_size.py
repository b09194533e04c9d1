"""Entries that are zero or of a minimum size."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxcard.atoms.card import signed_part
from cvxcard.atoms.rule_atom import RuleAtom, as_array, as_expression, nonzero, quote
from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Floats


def zero_or_at_least(expr: Any, size: Any) -> cp.Constraint:
    """The constraint that each entry is zero or at least `size` in magnitude.

    Args:
        expr: An affine expression. With `cp.pos` or `cp.neg` of one, only that sign is bound.
        size: A nonnegative number or Parameter, or one for each entry. If `expr` cannot be
            negative, the size may be affine in the variables, as `0.05 * cp.sum(x)` is.
    """
    expr = as_expression(expr, "zero_or_at_least")
    inside, side = signed_part(expr, "zero_or_at_least")
    expr = expr if side else as_expression(inside, "zero_or_at_least")
    size = as_expression(size, "The size in zero_or_at_least")
    if not size.is_affine():
        raise ModelError(
            f"The size in zero_or_at_least must be affine, but {quote(size)} is not. For a convex "
            "size, use a new variable that is constrained to be at least that."
        )
    atom = Shortfall(expr, size)
    if not size.parameters() and not size.variables():
        atom.sizes()
    return atom <= 0


class Shortfall(RuleAtom):
    """How far each nonzero entry falls short of its minimum size."""

    def validate_arguments(self) -> None:
        expr, size = self.args
        try:
            np.broadcast_to(np.empty(size.shape), expr.shape)
        except ValueError:
            raise ModelError(
                f"zero_or_at_least needs one size, or one for each entry of {quote(expr)} in "
                f"shape {expr.shape}, but the sizes have shape {size.shape}."
            ) from None

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)

    def name(self) -> str:
        return f"zero_or_at_least({self.args[0].name()}, {self.args[1].name()})"

    def sizes(self) -> Floats:
        """The minimum size of each entry, flattened by columns."""
        sizes = as_array(self.args[1].value)
        if not np.all(np.isfinite(sizes) & (sizes >= 0)):
            raise ModelError(
                f"{quote(self)} has a negative, NaN or infinite size. A size is a magnitude, and "
                "0 means no minimum. For negative entries alone, bound cp.neg of the expression."
            )
        return np.broadcast_to(sizes, self.shape).ravel(order="F")

    def numeric(self, values: list[Any]) -> Any:
        short = np.maximum(as_array(values[1]) - np.abs(as_array(values[0])), 0.0)
        return short * nonzero(self.args[0], values[0])
