"""What a solve returns."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import cvxpy as cp
import numpy as np

from cvxcard.atoms.rule_atom import nonzero, quote
from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Floats

Status: TypeAlias = Literal["optimal", "feasible", "infeasible", "not_found", "unbounded"]

# CVXPY numbers its variables afresh in each process, so an id means nothing in another one.
_THIS_PROCESS = uuid.uuid4().hex


@dataclass(frozen=True)
class Step:
    """One entry of a result's history, and what `callback` is given."""

    iteration: int
    seconds: float
    cost: float  # the objective's value at the iterate
    infeasibility: float  # how far the iterate is from the rules, in the algorithm's own measure
    nonzeros: int
    penalty: float  # the algorithm's penalty weight; NaN if it has none
    bound: float
    support: tuple[int, ...]  # which counted entries are nonzero, numbered through the model


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. `result[variable]` is that variable's value, or None.

    Attributes:
        status: "optimal" and "infeasible" are proven, "feasible" is checked but not proven best,
            "not_found" means no point was found and none ruled out, "unbounded" has a ray.
        value: The objective's value. Without a point it is infinite, as in CVXPY.
        bound: The optimum is no better than this.
        gap: |value - bound| / |value|.
        algorithm: The algorithm's name.
        seconds: The time that the whole solve took.
        history: The iterates of a paper's method, or each improvement under `auto` and `exact`.
    """

    status: Status
    value: float
    bound: float
    gap: float
    algorithm: str
    seconds: float
    history: tuple[Step, ...] = ()
    # For each variable: its id, name, shape and value. Builtins and arrays, so that pickles last.
    _variables: tuple[tuple[int, str, tuple[int, ...], Floats | None], ...] = ()
    _parameters: tuple[tuple[int, Floats], ...] = ()  # those inside counted expressions, by id
    _process: str = field(default=_THIS_PROCESS)

    def __getitem__(self, variable: cp.Variable | str) -> Floats | None:
        """The value of a variable, given itself or its name."""
        if isinstance(variable, str):
            found = [item for item in self._variables if item[1] == variable]
        elif not isinstance(variable, cp.Variable):
            raise KeyError("Index a result with a cp.Variable or its name.")
        elif self._process == _THIS_PROCESS:
            found = [item for item in self._variables if item[0] == variable.id]
        else:
            named = variable.name() != f"var{variable.id}"
            key = (variable.name(), variable.shape)
            found = [item for item in self._variables if named and item[1:3] == key]
        if len(found) != 1:
            names = ", ".join(repr(item[1]) for item in self._variables)
            hint = (
                "" if self._process == _THIS_PROCESS else " It is from another process: use names."
            )
            raise KeyError(
                f"This result holds the variables {names}, not just one {variable}.{hint}"
            )
        value = found[0][3]
        return None if value is None else value.copy()

    def support(self, expr: cp.Expression) -> Any:
        """The indices at which an expression is nonzero; for a matrix, as `np.nonzero` has them.

        A Parameter that was counted, as in `card(w - held)`, has its value from the solve.
        """
        if self.status not in ("optimal", "feasible"):
            raise ModelError(f"There is no support of {quote(expr)}: the status is {self.status}.")
        stand_ins = {id(v): cp.Variable(v.shape, value=self[v]) for v in expr.variables()}
        for parameter in expr.parameters():
            if self._process != _THIS_PROCESS:
                raise ModelError(
                    f"The result is from another process: write {parameter.name()} as numbers."
                )
            if (value := dict(self._parameters).get(parameter.id)) is not None:
                stand_ins[id(parameter)] = cp.Constant(value)
        copy = _with(expr, stand_ins)
        on = nonzero(copy, copy.value)
        return np.nonzero(on) if on.ndim > 1 else np.flatnonzero(on)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.6g}, bound={self.bound:.6g}, "
            f"gap={self.gap:.2%}, algorithm={self.algorithm!r}, seconds={self.seconds:.3g})"
        )


def _with(expr: cp.Expression, stand_ins: dict[int, cp.Expression]) -> cp.Expression:
    if id(expr) in stand_ins or not expr.args:
        return stand_ins.get(id(expr), expr)
    return expr.copy([_with(arg, stand_ins) for arg in expr.args])
