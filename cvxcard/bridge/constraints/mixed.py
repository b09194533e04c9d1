"""Splits a constraint that adds counts to convex terms: a new variable stands for the counts."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.constraints import Equality, NonNeg, Zero

from cvxcard.bridge.reading.affine import Affine
from cvxcard.bridge.reading.memo import Memo
from cvxcard.bridge.reading.refusals import rescaled_limit
from cvxcard.bridge.reading.survey import holds_rule, without


class Charge(NamedTuple):
    """`total` is at least `counts`, or equal to them, and meets `form`."""

    total: cp.Variable
    form: cp.Constraint
    counts: Affine
    equal: bool


def as_charge(constraint: cp.Constraint, counts: Affine, memo: Memo) -> Charge:
    sources = [source for source, _ in counts.terms.values()]
    equal = isinstance(constraint, Equality | Zero)

    def split() -> tuple[cp.Variable, cp.Constraint]:
        total, rest = cp.Variable(constraint.shape, "counts"), without(constraint.expr, sources)
        whole = total - rest if isinstance(constraint, NonNeg) else total + rest
        form = whole == 0 if equal else whole <= 0
        form.constr_id = constraint.id  # so that its dual value finds the way back
        return total, form

    return Charge(*memo.get("charge", [constraint, *sources], split, static=True), counts, equal)


def refuse_rescaled(constraint: cp.Constraint, rest: Affine) -> None:
    """Refuse a rule that is bounded by nothing but a multiple of a scalar variable."""
    for side in constraint.args if len(constraint.args) == 2 else ():
        if not holds_rule(side) and (variable := _scalar_factor(side)) is not None:
            raise rescaled_limit(constraint, variable, by_product=True)
    if len(rest.terms) == 1 and rest.variables() and not rest.offset.any():
        variable, block = rest.variables()[0]
        if variable.size == 1 and (block.triples()[2] <= 0).all():
            raise rescaled_limit(constraint, variable, by_product=False)


def _scalar_factor(expr: cp.Expression) -> cp.Variable | None:
    """t, if the expression is a constant times a scalar variable t."""
    expr = expr.args[0] if isinstance(expr, Promote) else expr
    factors = [arg for arg in expr.args if not arg.is_constant()]
    if not isinstance(expr, MulExpression) or len(factors) != 1:
        return None
    factor = factors[0].args[0] if isinstance(factors[0], Promote) else factors[0]
    return factor if isinstance(factor, cp.Variable) and factor.size == 1 else None
