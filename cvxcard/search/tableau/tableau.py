"""A support, its solution, and the effect of every move from it, as in stepwise regression."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxcard.model.links import Preference, find_links
from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.solution import Guess
from cvxcard.running.run import Unsuited
from cvxcard.search.tableau import storage, work
from cvxcard.search.tableau.column_data import CEILING, DOWN, FLOOR, NEVER, UP, column_data_of
from cvxcard.search.tableau.counters import counters_of
from cvxcard.search.tableau.pivoting import commit, enter
from cvxcard.search.tableau.ranking import rank_moves
from cvxcard.search.tableau.storage import DIAGONAL, DUAL, HIGH, LOW, PRIMAL, Moves, Table, Trial
from cvxcard.search.tableau.system import system_for
from cvxcard.search.tableau.trials import try_moves
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.tolerances import ACCURACY

# How many of the best estimates are solved. The list doubles when it proves too short, and
# otherwise shrinks by one move in `_SHRINKING`.
_FEWEST_MOVES, _MOST_MOVES, _SHRINKING = 6, 100, 8
_MOST_ENTRIES = 4e7  # 320 MB
_BREAKING_DUAL = 1e4  # the dual of a row that is violated by 1e-3, which no true dual reaches
_REFRESH = 300  # moves, after which rounding errors are shed by a fresh start
# The large duals of an infeasible support cost digits, which matter once it is left. So a fresh
# start also follows when the largest dual has fallen by this factor, from above a harmless size.
_DUAL_FALL, _HARMLESS_DUAL = 30, 100


class BestMove(NamedTuple):
    cost: float  # of the present support, with its prices
    excess: float  # over the limits
    move: int  # the best move, or -1 if there is none
    change: float  # in cost, by that move


class Tableau:
    """Costs are scaled, and known only up to a constant that is the same for all supports."""

    def __init__(self, program: Program, rules: Rules, check_time: Callable[[], None]) -> None:
        self.system, self.rules = system_for(program, rules, check_time), rules
        program = self.system.program
        self.cost_weight = program.scaling.cost
        start = self.system.start[PRIMAL, : rules.size]
        counters = counters_of(rules, self.cost_weight)
        column_data = column_data_of(program, rules, counters, start)
        moves = Moves.empty(2 * _MOST_MOVES)
        self._counters = plain_tuple(counters)
        self._column_data = plain_tuple(column_data)
        self._moves = plain_tuple(moves)
        self._planes, self.tabu_until = column_data.planes, column_data.tabu_until
        self._targets, self._terms = moves
        self._zero = np.where(rules.low[0] == rules.high[0], start, np.nan)
        self.links = find_links(program, rules)
        self._needed = np.zeros(rules.size, bool)  # these may keep their place at zero
        self._needed[rules.slot[rules.needed[rules.entries.indicator]]] = True
        self._has_needed = bool(self._needed.any())
        self._width = self.system.start.shape[1]
        self._disjunct_count = rules.low.size
        self._wanted = _FEWEST_MOVES
        self._state = self.system.start.copy()
        self._rows, self._live, self._count = np.zeros((0, self._width)), np.zeros(0, np.int64), 0
        self._largest_dual = self._peak_dual = 0.0  # of a row: now, and since the last fresh start
        self._work, self._age = 0.0, 0
        self.support = rules.empty_support()
        self.value = 0.0  # without the prices

    @property
    def work(self) -> float:
        """An account of the work so far, at about one unit a microsecond."""
        return self._work + self.system.work

    @property
    def is_infeasible(self) -> bool:
        """Whether a row is plainly violated; a slight violation may go unnoticed."""
        return self._largest_dual > _BREAKING_DUAL

    def move_to(self, support: Ints) -> bool:
        """Go to a support from scratch, which also sheds rounding errors. False if that fails."""
        rules, state = self.rules, self._state
        state[:] = self.system.start
        self.support, self.value, self._count, self._age = support.copy(), 0.0, 0, 0
        active = np.flatnonzero(rules.is_active(support))
        state[LOW : HIGH + 1, active] = self._planes[FLOOR : CEILING + 1, support[active], active]
        live = [*active.tolist(), *range(rules.size, self._width)]
        self._make_room(len(live) + 2)
        self._live[: len(live)], self._count = live, len(live)
        for place, index in enumerate(live):
            self._rows[place] = self.system.row(index)
        self._work += work.fresh_start_work(len(live))
        settled = self._settle(self._no_move())
        self._peak_dual = self._largest_dual
        return settled

    def best_move(self, now: int, may_shrink: bool = True) -> BestMove:
        """Estimate all moves that are not tabu at step `now`, and solve the best of them."""
        rank = self._rank if self.links is None else self._rank_without_orphans
        found, horizon, price, excess = rank(now, may_shrink, self._wanted)
        move, change, _, pivots = try_moves(
            self._table, self._count, self._moves, 0, found, self._trial
        )
        change += self._terms.item(move, storage.PRICE_CHANGE)
        self._work += work.ranking_work(self._count, self._disjunct_count, found)
        self._work += work.trials_work(self._count, found, pivots)
        # If the best solved move is worse than moves that were cut off, the list was too short.
        if move < 0 or change > horizon + ACCURACY:
            self._wanted = min(2 * self._wanted, _MOST_MOVES)
        else:
            self._wanted = max(self._wanted - 1 - self._wanted // _SHRINKING, _FEWEST_MOVES)
        return BestMove(self.value + price, excess, move, change)

    def make(self, move: int) -> tuple[int, int] | None:
        """Make a listed move. Returns the two columns that it changed (or -1); None if it fails."""
        first, first_disjunct, second, second_disjunct, *_ = self._targets[move].tolist()
        if first >= 0:
            self.support[first] = first_disjunct
        if second >= 0:
            self.support[second] = second_disjunct
            self._enter(second)
        return (first, second) if self._refreshed(self._settle(move)) else None

    def cost(self) -> float:
        """The present support's cost, with its prices."""
        if not self.rules.prices.any():
            return self.value
        _, _, price, _ = self._rank(-1, True, 1)
        return self.value + price

    def preference(self) -> Preference:
        """About what each column gains by entering, or costs by leaving, and its best disjunct."""
        size, planes = self.rules.size, self._planes
        primal, dual, diagonal = self._state[: DIAGONAL + 1, :size]
        # A penalised row that ties a column to others would hide what they can gain together.
        curvature = np.minimum(np.abs(diagonal), self.system.curvature[:size])
        step = np.clip(-dual / curvature, planes[DOWN], planes[UP])
        gain = np.where(self.rules.present, -(dual + curvature * step / 2) * step, -np.inf)
        gain[0] = -np.inf
        distance = primal - self.system.start[PRIMAL, :size]
        stiffness = np.minimum(1 / np.abs(diagonal), self.system.curvature[:size])
        merit = np.where(self.support > 0, stiffness * distance**2 / 2, gain.max(axis=0))
        return Preference(merit, gain.argmax(axis=0))

    def change_by(self, slots: Ints, disjuncts: Ints, block: Floats | None = None) -> float:
        """The change in cost, without prices, if these columns all took these disjuncts.

        `block` is W on those of them that are not live, if the caller has it.
        """
        self._make_room(self._count + len(slots) + 2)
        count, rows, state = self._count, self._rows, self._state
        live = self._live[:count]
        entering = slots[~(slots[:, None] == live).any(axis=1)]
        total = count + len(entering)
        if len(entering):  # they get rows only as far as a trial reads them
            self._live[count:total] = entering
            rows[count:total, live] = rows[:count, entering].T
            rows[count:total, entering] = self._block_of_w(entering) if block is None else block
        ranges = state[LOW : HIGH + 1, slots]
        state[LOW : HIGH + 1, slots] = self._planes[FLOOR : CEILING + 1, disjuncts, slots]
        none = self._no_move()
        solved, change, pivots, _ = try_moves(
            self._table, total, self._moves, none, none + 1, self._trial
        )
        state[LOW : HIGH + 1, slots] = ranges
        self._work += work.block_trial_work(total, pivots)
        return change if solved >= 0 else NEVER

    def add_work(self, work: float) -> None:
        self._work += work

    def neighbours(self) -> list[Ints]:
        """The supports one move away, best estimate first."""
        self.tabu_until[:] = 0
        found, *_ = self._rank(0, True, _MOST_MOVES)
        moves = self._targets[np.argsort(self._terms[:found, storage.ESTIMATE], kind="stable")].T
        supports = np.tile(self.support, (found, 1))
        for column, disjunct in (
            (moves[storage.FIRST], moves[storage.FIRST_DISJUNCT]),
            (moves[storage.SECOND], moves[storage.SECOND_DISJUNCT]),
        ):
            supports[column >= 0, column[column >= 0]] = disjunct[column >= 0]
        return list(supports)

    def guess(self) -> Guess:
        """The present solution in the program's units, but for the eliminated columns."""
        program = self.system.program
        primal, dual = np.zeros((2, program.size + len(program.row_lower)))
        scaling, width = program.scaling, program.size
        primal[:width] = np.clip(0.0, program.lower, program.upper) / scaling.columns
        primal[self.system.kept], dual[self.system.kept] = self._state[PRIMAL], self._state[DUAL]
        return Guess(
            primal[:width] * scaling.columns,
            dual[width:] * scaling.rows / self.cost_weight,
            dual[:width] / scaling.columns / self.cost_weight,
        )

    def _rank(self, now: int, may_shrink: bool, wanted: int) -> tuple[int, float, float, float]:
        arrays = self._table, self._count, self._column_data, self._counters
        return rank_moves(*arrays, self.support, self._moves, now, may_shrink, wanted)

    def _rank_without_orphans(
        self, now: int, may_shrink: bool, wanted: int
    ) -> tuple[int, float, float, float]:
        """Spare the ranking the columns that lack a parent, which it would turn down one by one."""
        (children, parents), (_, tabu_until) = self.rules.implications, self._column_data
        orphans = children[(self.support[children] == 0) & (self.support[parents] == 0)]
        before, tabu_until[orphans] = tabu_until[orphans], now + 1
        ranked = self._rank(now, may_shrink, wanted)
        tabu_until[orphans] = before
        return ranked

    def _block_of_w(self, columns: Ints) -> Floats:
        """W on columns that are not live, as `enter` would fill it."""
        live = self._live[: self._count]
        is_basic = self._state[DIAGONAL, live] < 0
        signs = np.where(live < self.system.columns, is_basic, is_basic - 1.0)
        base = np.array([self.system.row(column) for column in columns.tolist()])
        return base[:, columns] - (base[:, live] * signs) @ self._rows[: self._count, columns]

    def _no_move(self) -> int:
        """List a move that changes nothing, to solve for ranges that were set in the state."""
        self._targets[-1], self._terms[-1] = storage.NOBODY, 0.0
        return len(self._terms) - 1

    def _enter(self, column: int) -> None:
        self._make_room(self._count + 3)
        self._live[self._count] = column
        enter(self._table, self._count, self.system.row(column), self.system.columns)
        self._count += 1

    def _refreshed(self, settled: bool) -> bool:
        """After a move, start afresh if rounding errors may have grown. False if that fails."""
        self._age, self._peak_dual = self._age + 1, max(self._peak_dual, self._largest_dual)
        relieved = self._peak_dual > _DUAL_FALL * self._largest_dual + _HARMLESS_DUAL
        is_accurate = settled and self._age <= _REFRESH and not relieved
        return is_accurate or self.move_to(self.support)

    def _settle(self, move: int) -> bool:
        solved, change, pivots, _ = try_moves(
            self._table, self._count, self._moves, move, move + 1, self._trial
        )
        self._work += work.commit_work(self._count, self._width, pivots)
        if solved < 0:
            return False
        self.value += change
        zero = self._zero
        if self._has_needed:
            zero = np.where(self._needed & (self.support > 0), np.nan, zero)
        self._commit(pivots, zero)
        return True

    def _commit(self, pivots: int, zero: Floats) -> None:
        self._count, self._largest_dual = commit(
            self._table, self._count, self._trial, pivots, zero, self.support,
            self.system.columns,
        )  # fmt: skip

    def _make_room(self, places: int) -> None:
        if places <= len(self._rows):
            return
        places += 8 + places // 4  # so that a growing support is copied only now and then
        if places * (self._width + storage.PIVOTS_FOR_A_PLACE * places) > _MOST_ENTRIES:
            raise Unsuited("the support has outgrown the tableau's memory")
        rows, live, count = np.zeros((places, self._width)), np.zeros(places, np.int64), self._count
        rows[:count], live[:count] = self._rows[:count], self._live[:count]
        self._rows, self._live = rows, live
        self._table = plain_tuple(Table(rows, live, self._state))
        self._trial = plain_tuple(Trial.empty(places))


def plain_tuple(arrays: tuple[Any, ...]) -> Any:
    """Numba types a plain tuple faster than a named one, on every call."""
    return tuple(arrays)
