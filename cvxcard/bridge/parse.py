"""From a CVXPY problem to a `Model`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from cvxcard.atoms.rule_atom import RuleAtom, as_array
from cvxcard.bridge import lowering
from cvxcard.bridge.builder import Builder, RowMap
from cvxcard.bridge.constraints import Linear, Nonlinear, Sorter, convex_forms, read_constraint
from cvxcard.bridge.cost_terms import with_cost_terms
from cvxcard.bridge.counts import Counts
from cvxcard.bridge.objective import read_cost
from cvxcard.bridge.survey import nodes
from cvxcard.bridge.variables import Layout, attribute_constraints
from cvxcard.model.model import Model
from cvxcard.model.rules import Rules
from cvxcard.utilities.arrays import Floats

Reading = TypeVar("Reading")


@dataclass(frozen=True, eq=False)
class Parsed:
    """A model, and what leads from its solutions back to the user's objects."""

    problem: cp.Problem
    model: Model
    layout: Layout
    row_map: RowMap
    linear: list[Linear]
    nonlinear: list[Nonlinear]
    lowered: lowering.Lowered | None

    def start(self) -> Floats | None:
        """The variables' present values as a z, with the lifted columns filled in."""
        program, lifted = self.model.program, self.model.lifted
        z = self.layout.start(program.size)
        if z is not None and lifted.stop > lifted.start:
            ties = program.columns[lifted]  # each holds one -1, in the row that defines it
            z[lifted] = ties @ np.nan_to_num(program.row_upper - program.rows @ z, posinf=0.0)
        return z


class Parser:
    """Parses one problem, again and again if `changing` Parameters take new values.

    What holds none of them is read only once, and a program or rules that come up again are
    shared, with what they have cached. With `keep_sets`, a set stays a projection even
    if it has a CVXPY form.
    """

    def __init__(
        self,
        problem: cp.Problem,
        *,
        keep_sets: bool = False,
        changing: Collection[cp.Parameter] = (),
    ) -> None:
        self._problem = problem
        self._constraints = problem.constraints
        variables = {variable.id: variable for variable in problem.variables()}
        if not keep_sets:
            self._constraints = [form for c in problem.constraints for form in convex_forms(c)]
            # A set's form may bring variables of its own.
            variables |= {v.id: v for form in self._constraints for v in form.variables()}
        self._layout = Layout(list(variables.values()))
        self._readings: dict[int, Any] = {}
        self._changing = {parameter.id for parameter in changing}
        self._in_program, self._in_rules = self._split() if changing else ([], [])
        self._programs: dict[bytes, Parsed] = {}
        self._rules: dict[bytes, Rules] = {}

    def parse(self) -> Parsed:
        if not self._changing:
            return self._parse()
        program_key, rules_key = _key(self._in_program), _key(self._in_rules)
        known = self._programs.get(program_key)
        if known is not None and (rules := self._rules.get(rules_key + _bounds_key(known))):
            return replace(known, model=replace(known.model, rules=rules))
        parsed = self._parse()
        known = self._programs.setdefault(program_key, parsed)
        rules = self._rules.setdefault(rules_key + _bounds_key(known), parsed.model.rules)
        return replace(known, model=replace(known.model, rules=rules))

    def _split(self) -> tuple[list[cp.Parameter], list[cp.Parameter]]:
        """The changing Parameters that may shape the convex program, and those for the rules."""
        in_program: list[cp.Parameter] = []
        in_rules: list[cp.Parameter] = []
        for item in (self._problem.objective, *self._layout.variables, *self._constraints):
            atoms = [node for node in nodes(item) if isinstance(node, RuleAtom)]
            in_rules += item.parameters() if atoms else []
            is_rule = atoms and isinstance(item, cp.Constraint)
            for part in [atom.args[0] for atom in atoms] if is_rule else [item]:
                in_program += part.parameters()
        changing = self._changing
        return [p for p in in_program if p.id in changing], [
            p for p in in_rules if p.id in changing
        ]

    def _parse(self) -> Parsed:
        problem, layout = self._problem, self._layout
        builder = Builder(*layout.bounds())
        counts = Counts(layout, builder)
        sorter = Sorter(layout, builder, counts)

        cost = self._once(problem.objective, lambda objective: read_cost(objective, layout))
        for atom, weights in cost.prices:
            counts.add_price(atom, weights)
        for constraint in self._constraints:
            sorter.add(constraint, self._once(constraint, read_constraint))
        for variable in layout.variables:
            for constraint in attribute_constraints(variable):
                sorter.add(constraint, read_constraint(constraint))
        lifted = slice(layout.size, builder.size)

        forms = [item.form for item in sorter.nonlinear]
        program, row_map = builder.program(cost.hessian, cost.linear, cost.constant)
        lowered = lowering.lower([], forms, layout, builder, program) if forms else None
        if forms:
            program, row_map = builder.program(cost.hessian, cost.linear, cost.constant)
        smooth, exact = None, sorter.exact and (lowered is None or lowered.exact)
        if cost.others:
            program, smooth, terms_exact = with_cost_terms(program, cost.others, layout)
            exact &= terms_exact

        names = [(v.name(), layout.first[v.id], v.shape) for v in layout.variables] + counts.names
        model = Model(
            program,
            counts.rules(program),
            cost.objective,
            layout.integer(program.size),
            lifted,
            tuple(names),
            tuple(counts.sets),
            smooth,
            cost.floor,
            exact,
        )
        return Parsed(problem, model, layout, row_map, sorter.linear, sorter.nonlinear, lowered)

    def _once(self, item: Any, read: Callable[[Any], Reading]) -> Reading:
        if id(item) in self._readings:
            return self._readings[id(item)]
        reading = read(item)
        if self._changing and not any(p.id in self._changing for p in item.parameters()):
            self._readings[id(item)] = reading
        return reading


def _key(parameters: list[cp.Parameter]) -> bytes:
    return blake2b(b"".join(as_array(p.value).tobytes() for p in parameters)).digest()


def _bounds_key(parsed: Parsed) -> bytes:
    """The rules' pieces are cut from the bounds."""
    program = parsed.model.program
    return blake2b(program.lower.tobytes() + program.upper.tobytes()).digest()
