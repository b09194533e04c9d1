"""The user's problem in the few forms that the parser reads: real, and with no ratio."""

from __future__ import annotations

from dataclasses import dataclass, field

import cvxpy as cp

from cvxcard.bridge.complex_parts import Parts, RealForms
from cvxcard.bridge.constraints import convex_forms
from cvxcard.bridge.ratios import Fraction, holds_ratio, read_fraction
from cvxcard.bridge.survey import check_parts, holds_complex


@dataclass(eq=False)
class Restated:
    """A constraint that needs no restating is the user's own object."""

    objective: cp.Minimize | cp.Maximize
    constraints: list[cp.Constraint]
    variables: list[cp.Variable]
    parts: list[Parts] = field(default_factory=list)
    implied: list[cp.Constraint] = field(default_factory=list)  # by complex variables' attributes
    imaginary: dict[int, int] = field(default_factory=dict)  # ids: an equality's, its other half's
    fraction: Fraction | None = None


def depends_on_values(problem: cp.Problem) -> bool:
    """Whether `restate` reads Parameters."""
    return holds_ratio(problem.objective) or any(p.is_complex() for p in problem.parameters())


def restate(problem: cp.Problem, keep_sets: bool) -> Restated:
    """With `keep_sets`, a set stays a projection even if it has a CVXPY form."""
    restated = Restated(problem.objective, list(problem.constraints), problem.variables())
    if not keep_sets:
        restated.constraints = [form for c in problem.constraints for form in convex_forms(c)]
    if holds_complex(problem):
        _make_real(restated)
    if holds_ratio(restated.objective):
        restated.fraction = read_fraction(restated.objective)
        restated.objective = restated.fraction.risk
        restated.constraints += restated.fraction.constraints
    # A new form may bring variables of its own.
    own = set(map(id, problem.constraints))
    found = [v for form in restated.constraints if id(form) not in own for v in form.variables()]
    restated.variables = list({v.id: v for v in (*restated.variables, *found)}.values())
    return restated


def _make_real(restated: Restated) -> None:
    parts = {v.id: Parts.of(v) for v in restated.variables if v.is_complex()}
    restated.parts = list(parts.values())
    restated.implied = [c for part in restated.parts for c in part.constraints()]
    restated.variables = [
        real
        for v in restated.variables
        for real in (parts[v.id].variables if v.id in parts else [v])
    ]
    forms, constraints = RealForms(restated.parts), []
    if holds_complex(restated.objective):
        check_parts(restated.objective.expr)
        restated.objective = forms.objective(restated.objective)
    for constraint in (*restated.constraints, *restated.implied):
        real = [constraint]
        if holds_complex(constraint):
            check_parts(constraint)
            real = forms.constraints(constraint)
        if len(real) == 2:
            restated.imaginary[constraint.id] = real[1].id
        constraints += real
    restated.constraints = constraints
