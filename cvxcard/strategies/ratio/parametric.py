"""The ordinary models that stand in for a ratio."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import with_column
from cvxcard.model.model import Model, Objective, Ratio
from cvxcard.model.program import Program, Sides
from cvxcard.model.rules import Entries, Rules, Sizes
from cvxcard.utilities.arrays import padded


def ratio_of(model: Model) -> Ratio:
    assert model.ratio is not None
    return model.ratio


def subproblem_at(model: Model, weight: float, gain: float = 0.0) -> Model:
    """Minimise the risk's cost minus `weight` times the gain (Dinkelbach's subproblem).

    Its value is shifted by `weight` times a typical `gain`, so that a relative gap has a meaning.
    """
    ratio = ratio_of(model)

    def less_gain(program: Program) -> Program:
        return replace(program, linear=program.linear - weight * padded(ratio.linear, program.size))

    def plain(model: Model) -> Model:
        fees = padded(ratio.prices, len(model.rules.prices))
        prices = (model.rules.prices - fees) + weight * fees
        charges = model.charges and model.charges._replace(inner=plain(model.charges.inner))
        return replace(
            model,
            rules=replace(model.rules, prices=prices) if ratio.prices.any() else model.rules,
            objective=Objective(offset=weight * (gain - ratio.constant)),
            floor=-np.inf,
            ratio=None,
            charges=charges,
        )

    return plain(model.with_programs(less_gain))


def is_scale_free(model: Model) -> bool:
    """Whether the ratio is a linear gain over the root of a form, on a convex set with no price."""
    program, risk = model.program, ratio_of(model).risk
    if any((model.sets, model.charges, model.integer.any(), model.rules.prices.any())):
        return False
    return risk.root and not any((risk.offset, program.constant, program.linear.any()))


def homogenised(model: Model, weight: float, with_rules: bool) -> Model:
    """A relaxation on y = scale * z, with the scale as a last column (Charnes and Cooper).

    No weight is better than another there: the least cost is -(`weight` * the best ratio)^2 / 4.
    A count of nonzeros keeps its meaning in y, but a bound becomes a row. So `with_rules` keeps
    only the signs of the bounds, and without it all bounds stay and the rules go.
    """
    program, rules, ratio = model.program, model.rules, ratio_of(model)
    hull = rules.relaxed_bounds(program)
    # A distant side would become a coefficient that dwarfs all others.
    lower, upper, least, most = program.nearby(Sides(*hull, program.row_lower, program.row_upper))
    signs = np.where(lower >= 0, 0.0, -np.inf), np.where(upper <= 0, 0.0, np.inf)
    rows = program.rows
    if not with_rules:
        rows = sp.csr_array(sp.vstack([rows, sp.eye_array(program.size)]))
        least = np.append(least, np.where(lower == 0, -np.inf, lower))
        most = np.append(most, np.where(upper == 0, np.inf, upper))
    below, above = np.flatnonzero(most < np.inf), np.flatnonzero((least > -np.inf) & (least < most))
    cone = Program(
        program.hessian.widened(program.size + 1),
        linear=-weight * np.append(padded(ratio.linear, program.size), ratio.constant),
        constant=0.0,
        lower=np.append(signs[0], 0.0),
        upper=np.append(signs[1], np.inf),
        rows=with_column(rows[np.append(below, above)], -np.append(most[below], least[above])),
        row_lower=np.append(np.where(least == most, 0.0, -np.inf)[below], np.zeros(len(above))),
        row_upper=np.append(np.zeros(len(below)), np.full(len(above), np.inf)),
        cone_rows=with_column(program.cone_rows, program.cone_offset),
        cone_offset=np.zeros(len(program.cone_offset)),
        cones=program.cones,
    )
    none = slice(None) if with_rules else slice(0)
    limits = np.flatnonzero(rules.most < np.inf)[none]
    counted = Rules.build(
        Entries._make(part[none] for part in rules.entries),
        Sizes._make(part[:0] for part in rules.sizes),
        (rules.weights[limits], np.full(len(limits), -np.inf), rules.most[limits]),
        rules.prices,
        cone.lower,
        cone.upper,
    )
    integer = np.zeros(cone.size, bool)
    return Model(
        cone, counted, Objective(), integer, model.lifted, model.names, provable=model.provable
    )


def counts_nonzeros(rules: Rules) -> bool:
    """Whether there are limits, and all keep their meaning when z is scaled."""
    limited = np.any(rules.most < np.inf) and np.all(rules.weights.data > 0)
    return bool(limited and not rules.entries.anchor.any())
