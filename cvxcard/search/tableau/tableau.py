"""A support, its solution, and the effect of every move from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxcard.model.program import Program
from cvxcard.model.rules import Rules
from cvxcard.model.solution import Guess
from cvxcard.running.run import Unsuited
from cvxcard.search.tableau import pivoting, ranking
from cvxcard.search.tableau.system import system_for
from cvxcard.search.tableau.tally import tally_of
from cvxcard.search.tableau.trials import try_moves
from cvxcard.utilities.arrays import Floats, Ints
from cvxcard.utilities.pair import WORTH_A_THREAD, in_pair

_FEWEST_MOVES, _MOST_MOVES = 6, 100
_MOST_ENTRIES = 4e7
_BREAKING_STRAIN = 1e4
_REFRESH = 300  # moves


class Outlook(NamedTuple):
    cost: float  # of the present support, with its prices
    excess: float  # over the limits
    move: int  # the best move, or -1 if there is none
    change: float  # in cost, by that move


class Tableau:
    """Costs are scaled, and known only up to a constant that is the same for all supports."""

    def __init__(self, program: Program, rules: Rules, check_time: Callable[[], None]) -> None:
        self.system, self.rules = system_for(program, rules, check_time), rules
        program = self.system.program
        self.worth = program.scaling.cost
        start = self.system.start[pivoting.PRIMAL, : rules.size]
        tally = tally_of(rules, self.worth)
        self._tally: Any = tuple(tally)  # Numba types a plain tuple faster
        self._pieces, self._room = ranking.pieces_of(program, rules, tally, start)
        self._rest = np.where(rules.low[0] == rules.high[0], start, np.nan)
        self._width = self.system.start.shape[1]
        self._moves, self._terms = (
            np.zeros((2 * _MOST_MOVES, 6), np.int64),
            np.zeros((2 * _MOST_MOVES, 6)),
        )
        self._piece_count = rules.low.size
        self._uncounted = self._width - rules.size
        self._wanted = _FEWEST_MOVES
        self._state = self.system.start.copy()
        self._table, self._live, self._count = np.zeros((0, self._width)), np.zeros(0, np.int64), 0
        self._strain = self._peak_strain = 0.0  # the largest dual of a row: now, and since the jump
        self._work, self._solving_work, self._age = 0.0, 0.0, 0
        self.support = rules.rest()
        self.barred_until = np.zeros(rules.size, np.int64)
        self.value = 0.0  # without the prices

    @property
    def work(self) -> float:
        """An account of the work so far, at about one unit a microsecond."""
        return self._work + self.system.work

    @property
    def awake(self) -> int:
        """How many counted columns are away from their rest point."""
        return self._count - self._uncounted

    @property
    def is_infeasible(self) -> bool:
        """Whether a row is plainly violated; a slight violation may go unnoticed."""
        return self._strain > _BREAKING_STRAIN

    def jump(self, support: Ints) -> bool:
        """Go to a support from scratch, which also sheds rounding errors. False if that fails."""
        rules, state = self.rules, self._state
        state[:] = self.system.start
        self.support, self.value, self._count, self._age = support.copy(), 0.0, 0, 0
        awake = np.flatnonzero(rules.away_from_rest(support))
        state[pivoting.LOW : pivoting.HIGH + 1, awake] = self._pieces[:2, support[awake], awake]
        live = [*awake.tolist(), *range(rules.size, self._width)]
        self._make_room(len(live) + 2)
        self._live[: len(live)], self._count = live, len(live)
        for place, index in enumerate(live):
            self._table[place] = self.system.row(index)
        self._moves[0] = -1
        self._terms[0] = 0.0
        self._work += 40 + len(live)
        settled = self._settle(0)
        self._peak_strain = self._strain
        return settled

    def look(self, now: int, may_shrink: bool = True) -> Outlook:
        """Estimate all moves that are not barred at step `now`, and solve the best of them."""
        found, horizon, price, excess = self._rank(now, may_shrink, self._wanted)
        heavy = self._solving_work > WORTH_A_THREAD
        move, change, sweeps_made = self._best_in_pair(found) if heavy else self._best(0, found)
        count = self._count
        self._solving_work = sweeps_made * (count + 20) * (1 + sweeps_made / (4 * found + 1)) / 250
        self._work += 4 + count * self._piece_count / 5000 + found / 3 + self._solving_work
        # If the best solved move is worse than moves that were cut off, the list was too short.
        if move < 0 or change > horizon + 1e-9:
            self._wanted = min(2 * self._wanted, _MOST_MOVES)
        else:
            self._wanted = max(self._wanted - 1 - self._wanted // 8, _FEWEST_MOVES)
        return Outlook(self.value + price, excess, move, change)

    def make(self, move: int) -> tuple[int, int] | None:
        """Make a listed move. Returns the two columns that it changed (or -1); None if it fails."""
        first, first_layer, second, second_layer = self._moves[move, :4].tolist()
        if first >= 0:
            self.support[first] = first_layer
        if second >= 0:
            self.support[second] = second_layer
            self._make_room(self._count + 3)
            self._live[self._count] = second
            row = self.system.row(second)
            pivoting.enter(
                self._table, self._live, self._count, self._state, row, self.system.columns
            )
            self._count += 1
        settled = self._settle(move)
        # The large duals of an infeasible support cost digits, which matter once it is left.
        self._age, self._peak_strain = self._age + 1, max(self._peak_strain, self._strain)
        if not settled or self._age > _REFRESH or self._peak_strain > 30 * self._strain + 100:
            settled = self.jump(self.support)
        return (first, second) if settled else None

    def cost(self) -> float:
        """The present support's cost, with its prices."""
        return self.value + (self._rank(-1, True, 1)[2] if self.rules.prices.any() else 0.0)

    def promise(self) -> Floats:
        """For each resting column, how near it is to lowering the cost; infinite for the others."""
        size = self.rules.size
        dual, diagonal = self._state[pivoting.DUAL, :size], self._state[pivoting.DIAGONAL, :size]
        can_fall = self._pieces[ranking.DOWN].min(axis=0) < 0
        can_rise = self._pieces[ranking.UP].max(axis=0) > 0
        pull = np.maximum(np.where(can_fall, dual, -np.inf), np.where(can_rise, -dual, -np.inf))
        return np.where(
            self.rules.away_from_rest(self.support), np.inf, pull / np.sqrt(np.abs(diagonal))
        )

    def neighbours(self) -> list[Ints]:
        """The supports one move away, best estimate first."""
        self.barred_until[:] = 0
        found = self._rank(0, True, _MOST_MOVES)[0]
        moves = self._moves[np.argsort(self._terms[:found, 5], kind="stable")]
        supports = np.tile(self.support, (found, 1))
        for column, layer in (moves.T[:2], moves.T[2:4]):
            supports[column >= 0, column[column >= 0]] = layer[column >= 0]
        return list(supports)

    def guess(self) -> Guess | None:
        """The present solution in the program's units. None if many columns were eliminated."""
        program = self.system.program
        if len(self.system.gone) > 50:
            return None
        primal, dual = np.zeros((2, program.size + len(program.row_lower)))
        scaling, width = program.scaling, program.size
        primal[:width] = np.clip(0.0, program.lower, program.upper) / scaling.columns
        primal[self.system.kept], dual[self.system.kept] = self._state[:2]
        return Guess(
            primal[:width] * scaling.columns,
            dual[width:] * scaling.rows / self.worth,
            dual[:width] / scaling.columns / self.worth,
        )

    def _rank(self, now: int, may_shrink: bool, wanted: int) -> tuple[int, float, float, float]:
        return ranking.rank_moves(
            self._table, self._live, self._count, self._state, self._pieces, self._room,
            self._tally, self.support, self.barred_until, now, may_shrink, self._moves,
            self._terms, wanted,
        )  # fmt: skip

    def _best(self, first: int, last: int, side: int = 0) -> tuple[int, float, int]:
        """The best of these listed moves, its change in cost, and the sweeps that it all took."""
        live = self._live.copy() if side else self._live  # the kernel writes past the live ones
        move, change, _, sweeps_made = try_moves(
            self._table, live, self._count, self._state, self._moves, self._terms, first, last,
            *self._scratch[side],
        )  # fmt: skip
        return move, change + self._terms.item(move, 4), sweeps_made

    def _best_in_pair(self, found: int) -> tuple[int, float, int]:
        halves = in_pair(
            lambda: self._best(0, found // 2), lambda: self._best(found // 2, found, 1)
        )
        move, change, _ = min(halves, key=lambda half: (half[0] < 0, half[1]))
        return move, change, halves[0][2] + halves[1][2]

    def _settle(self, move: int) -> bool:
        local, swept, order = self._scratch[0]
        solved, change, count, _ = try_moves(
            self._table, self._live, self._count, self._state, self._moves, self._terms, move,
            move + 1, local, swept, order,
        )  # fmt: skip
        self._work += 3 + (count + 2) * self._count * (self._width + count) / 6000
        if solved < 0:
            return False
        self.value += change
        self._count, self._strain = pivoting.commit(
            self._table, self._live, self._count, self._state, local, order, count,
            self._rest, self.support, self.system.columns,
        )  # fmt: skip
        return True

    def _make_room(self, rows: int) -> None:
        if rows <= len(self._table):
            return
        rows += 8 + rows // 4
        if rows * (self._width + 3 * rows) > _MOST_ENTRIES:
            raise Unsuited("the support has outgrown the tableau's memory")
        table, live = np.zeros((rows, self._width)), np.zeros(rows, np.int64)
        table[: self._count], live[: self._count] = (
            self._table[: self._count],
            self._live[: self._count],
        )
        self._table, self._live = table, live
        most = 3 * rows + 20  # sweeps in one solve
        self._scratch = [
            (np.zeros((6, rows)), np.empty((most, rows)), np.zeros(most, np.int64))
            for _ in range(2)
        ]
