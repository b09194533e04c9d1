"""Everything that an algorithm knows about a problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxcard.model.determinant import Determinant
from cvxcard.model.losses import Loss
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.structure import Epigraph, Structure, find_structure
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY, FEASIBILITY

if TYPE_CHECKING:
    from cvxcard.sets import Set


NEGLIGIBLE = FEASIBILITY  # in scaled units
_EXACT_ACCURACY = 1e-14  # of a quadratic cost, which the active-set method solves to rounding


class Membership(NamedTuple):
    """z[columns] lies in `set`. `columns` has the shape of the user's expression."""

    columns: Ints
    set: Set


class Smooth(NamedTuple):
    """The convex part for gradient methods: minimise the cost of `program` plus `function`.

    `program` lacks the columns, rows and cones that stand for the cost's other terms. Its z is
    the start of the model's z.
    """

    program: Program
    function: Callable[[Floats], tuple[float, Floats]]  # value and gradient
    atoms: tuple[str, ...]  # the names of the nonlinear atoms in those terms
    everywhere: bool  # whether those terms are finite at every z
    rough: str | None  # the name of one of those atoms that is not differentiable, nor a loss
    losses: tuple[Loss, ...]  # those of the terms that are sums of losses
    without_losses: Program  # `program` and the other terms; also the start of the model's program
    determinant: Determinant | None = None  # if that is all of those terms


class Objective(NamedTuple):
    """The user's objective is sense * (offset + cost), or with sqrt(cost) for a lone norm."""

    sense: float = 1.0
    offset: float = 0.0
    root: bool = False

    def value(self, cost: float) -> float:
        return self.sense * (self.offset + (math.sqrt(max(cost, 0.0)) if self.root else cost))

    def cost(self, value: float) -> float:
        excess = self.sense * value - self.offset
        return math.copysign(excess**2, excess) if self.root else excess

    def magnitude(self, cost: float) -> float:
        """The size of a cost, without any constant that the offset only takes away again."""
        return abs(cost) if self.root else min(abs(cost), abs(cost + self.offset))

    def slope(self, cost: float) -> float:
        """What a dual value of the program is worth in the user's problem."""
        if not self.root:
            return 1.0
        return 0.5 / math.sqrt(cost) if cost > 0 else 0.0


class Ratio(NamedTuple):
    """The model's cost is risk / gain, or -gain / risk if `inverted`, where gain is positive.

    gain = `linear` @ z + `constant` - `prices` @ indicators. risk = `risk`.value(the program's cost
    plus the rules' other prices). No search sees such a model: see `strategies.ratio`.
    """

    risk: Objective
    linear: Floats  # on the user's variables
    constant: float
    prices: Floats  # these are among the rules' prices too
    inverted: bool


class Charges(NamedTuple):
    """Counts in convex constraints: z[`columns`] >= `weights` @ indicators, or == if `equal`.

    `inner` lacks these ties. The model that states them adds a column for each charged indicator.
    """

    inner: Model
    columns: Ints
    weights: Any  # CSR, charges x the indicators of `inner`
    equal: Bools


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise the program's cost plus the rules' prices, subject to both and to the sets.

    z starts with the user's variables, each flattened by columns. Then come the `lifted` columns,
    one for each counted expression that is not a shifted entry, tied to it by an equality row.
    The columns that CVXPY's reductions add come last.
    """

    program: Program
    rules: Rules
    objective: Objective
    integer: Bools
    lifted: slice
    names: tuple[tuple[str, int, tuple[int, ...]], ...]  # text, first column and shape
    sets: tuple[Membership, ...] = ()  # those that the program does not already state
    smooth: Smooth | None = None  # None where the cost is quadratic
    floor: float = -math.inf  # the program's cost is never below this
    provable: bool = True  # False where the program only approximates the user's constraints
    ratio: Ratio | None = None
    charges: Charges | None = None
    epigraphs: tuple[Epigraph, ...] = ()  # the losses in the constraints

    def with_programs(self, change: Callable[[Program], Program]) -> Model:
        """The model with one change, on columns that they share, made to each of its programs."""
        smooth, charges = self.smooth, self.charges
        if smooth is not None:
            smooth = smooth._replace(
                program=change(smooth.program), without_losses=change(smooth.without_losses)
            )
        if charges is not None:
            charges = charges._replace(inner=charges.inner.with_programs(change))
        return replace(self, program=change(self.program), smooth=smooth, charges=charges)

    def without_unreachable_disjuncts(self) -> Model:
        """The rows may rule one out, such as a sale of more than is held. The numbers stay."""
        rules = self.rules
        if not rules.sizes.size.any() or self.charges is not None:
            return self
        least, most = (side[rules.columns] for side in self.program.implied_bounds)
        is_out = (rules.low > most + self.negligible) | (rules.high < least - self.negligible)
        is_out[0] = False
        if not np.any(is_out & rules.present):
            return self
        low, high = np.where(is_out, np.inf, rules.low), np.where(is_out, -np.inf, rules.high)
        return replace(self, rules=replace(rules, low=low, high=high))

    @cached_property
    def cost_tolerance(self) -> float:
        """Costs that differ by less are the same to the accuracy of a solve."""
        program = self.program
        exact = not program.cones and program.has_quadratic_cost
        return (_EXACT_ACCURACY if exact else ACCURACY) / program.scaling.cost

    @cached_property
    def negligible(self) -> Floats:
        """For each counted column, the distance from its disjunct that a solver may leave."""
        return NEGLIGIBLE * self.program.scaling.columns[self.rules.columns]

    @cached_property
    def structure(self) -> Structure:
        """The convex part as losses, hinges, breakpoints and quadratic constraints."""
        smooth = self.smooth
        program, losses = (smooth.without_losses, smooth.losses) if smooth else (self.program, ())
        held = self.integer[: program.size].copy()
        for columns in (self.rules.columns, *(member.columns for member in self.sets)):
            held[columns] = True
        return find_structure(program, losses, self.epigraphs, held, self.lifted)

    @property
    def is_lifted(self) -> bool:
        return self.lifted.stop > self.lifted.start

    @property
    def without_smooth_terms(self) -> Program:
        """The program without the columns and cones that stand for a smooth term of the cost."""
        return self.smooth.program if self.smooth else self.program

    def name_of(self, column: int) -> str:
        """A column as the user would write it."""
        for text, first, shape in self.names:
            if first <= column < first + math.prod(shape):
                index = np.unravel_index(column - first, shape, order="F")
                return f"{text}[{', '.join(map(str, index))}]" if shape else text
        return f"auxiliary column {column}"
