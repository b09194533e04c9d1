"""A model in a few lines of prose."""

from __future__ import annotations

from collections import Counter

import numpy as np

from cvxcard.model.model import Model


def summarise(model: Model) -> list[str]:
    ratio, charges = model.ratio, model.charges
    model = charges.inner if charges else model
    cost = _cost(model, (ratio.risk if ratio else model.objective).root)
    variables, sparsity = _count(model.lifted.start, "entry", "entries"), _rules(model)
    if model.integer.any():
        variables += f", {model.integer.sum()} of them whole numbers"
    if ratio:
        cost = f"a ratio, whose {'denominator' if ratio.inverted else 'numerator'} is {cost}"
    if charges:
        sparsity += f", counts in {_count(len(charges.columns), 'convex constraint')}"
    return [
        f"Variables: {variables}",
        f"Cost: {cost}",
        f"Constraints: {_constraints(model)}",
        f"Sparsity: {sparsity}",
    ]


def _cost(model: Model, root: bool) -> str:
    program = model.program
    if model.smooth is not None:
        return f"convex, with {', '.join(model.smooth.atoms)}"
    if root:
        return "a norm, solved as its square"
    if program.hessian.deficit.any():
        return "quadratic, slightly indefinite from rounding"
    if program.has_quadratic_cost:
        return "quadratic"
    return "linear" if program.linear.any() else "none"


def _constraints(model: Model) -> str:
    program = model.without_smooth_terms
    equal = int(np.sum(program.row_lower == program.row_upper))
    cones = Counter(cone.kind.replace("_", "-") for cone in program.cones)
    parts = [
        (int(np.isfinite([program.lower, program.upper]).sum()), "bound", "bounds"),
        (equal, "equality", "equalities"),
        (len(program.row_lower) - equal, "inequality", "inequalities"),
        *((number, f"{kind} cone", f"{kind} cones") for kind, number in cones.items()),
    ]
    texts = [_count(*part) for part in parts if part[0]]
    texts += [f"the set {type(member.set).__name__}" for member in model.sets]
    return ", ".join(texts) or "none"


def _rules(model: Model) -> str:
    rules = model.rules
    parts = [_count(rules.size, "counted entry", "counted entries")]
    if rules.has_groups:
        parts.append(_count(int(np.sum(rules.members > 1)), "group"))
    if len(rules.most) > 3:
        parts.append(f"{len(rules.most)} limits")
    else:
        for least, most in zip(rules.least, rules.most, strict=True):
            if most == np.inf:
                parts.append(f"at least {least:g}")
            else:
                parts.append(f"{'exactly' if least == most else 'at most'} {most:g}")
    if rules.prices.any():
        parts.append("prices")
    if rules.sizes.size.any():
        parts.append("minimum sizes")
    return ", ".join(parts)


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"
