"""A linear cost under one cap, proven with the two exchanged.

No point within the cap costs less than a target just if the least value of the cap's quadratic,
among the points that meet the target, is beyond the cap. That is a quadratic model with one more
row, which the compiled tree takes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxcard.exact.nodes.leaf import bound_on_support
from cvxcard.exact.quadratic.goal import Goal, Relaxed
from cvxcard.exact.quadratic.perspective import search_by_perspective
from cvxcard.model.model import Model
from cvxcard.model.structure import Cap
from cvxcard.utilities.arrays import Ints

# A proof tells nothing until it ends. So a first one, far shorter, closes this share of the gap.
_FIRST_TARGET = 0.4
_AT_THE_CAP = 0.5  # the quadratic is norm^2 / radius^2 / 2
_BEYOND = 1e-9  # of that, against rounding


class _Improved(Exception):
    """A point meets the target."""


@dataclass(eq=False)
class _Target(Goal):
    lowest: float = math.inf  # the target, or a lower bound of a support that was visited

    @property
    def cutoff(self) -> float:
        return _AT_THE_CAP * (1 + _BEYOND)

    def visit(self, support: Ints) -> float:
        self.lowest = min(self.lowest, bound_on_support(self.run, support))
        if self.run.cost < self.model.program.row_upper[-1] + self.run.model.program.constant:
            raise _Improved
        return math.inf


def can_exchange(model: Model) -> bool:
    program = model.program
    if len(program.cones) != 1 or program.hessian.diagonal.any() or model.rules.prices.any():
        return False
    structure = model.structure
    return bool(structure and len(structure.caps) == 1 and structure.program.size == program.size)


def exchanged(model: Model, cap: Cap, target: float) -> Model:
    program = model.program.with_rows(
        model.program.linear[None], np.array([-np.inf]), np.array([target - model.program.constant])
    )
    program = replace(
        program.without_cones(),
        hessian=cap.hessian,
        linear=cap.linear,
        constant=cap.constant + _AT_THE_CAP,
    )
    return replace(model, program=program, smooth=None)


def search_exchanged(goal: Goal, cap: Cap, multiplier: float, bound: float) -> Iterator[float]:
    """Yields bounds on the cost, from `bound` up. `multiplier` is the cap's, at `goal.start`."""
    run, (z, rows, limits) = goal.run, goal.start
    weight = 1 / multiplier if multiplier > 0 else 0.0
    start = Relaxed(z, np.append(rows, 1.0) * weight, limits * weight)
    for share in (_FIRST_TARGET, 1.0) if bound > -math.inf else (1.0,):
        while bound < run.cutoff:
            target = run.cutoff - (1 - share) * (run.cutoff - bound) if share < 1 else run.cutoff
            aim = _Target(run, exchanged(goal.model, cap, target), goal.allowed, start, target)
            least = -math.inf
            try:
                for least in search_by_perspective(aim):  # noqa: B007
                    yield bound
            except _Improved:
                continue
            if least >= aim.cutoff:
                yield (bound := max(bound, aim.lowest))
            break
