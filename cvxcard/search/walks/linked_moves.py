"""Compound moves: an entry with those that it needs, or without those that need it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcard.model.links import Links, Move
from cvxcard.search.tableau.tableau import Tableau
from cvxcard.utilities.arrays import Ints

_CLOSED = 24  # of the most promising columns to add, and as many to change or drop
_CLOSING_WORK = 1.0  # for each indicator that a closure visits


class LinkedMove(NamedTuple):
    score: float
    support: Ints  # it may exceed a limit, which the search then repairs by the best drops
    changed: Ints


def linked_moves(tableau: Tableau, links: Links) -> list[LinkedMove]:
    """The moves from the tableau's support that no single swap makes, most promising first."""
    rules, support, preference = tableau.rules, tableau.support, tableau.preference()
    visited, active = links.visited, support > 0
    order = np.argsort(-preference.merit, kind="stable")
    entering = order[(links.linked & ~active)[order]][:_CLOSED]
    leaving = order[(links.linked & active)[order]][::-1][:_CLOSED]
    moves: dict[frozenset[tuple[int, int]], Move] = {}
    for slot in np.append(entering, leaving).tolist():
        for layer in np.flatnonzero(rules.present[:, slot]).tolist():
            move = (
                links.close(support, {slot: layer}, preference) if layer != support[slot] else None
            )
            if move is not None and len(move) > 1:
                moves[frozenset(move.items())] = move
    tableau.add_work(_CLOSING_WORK * (links.visited - visited))

    # Under a limit, a place in the support is worth about what the cheapest drop would cost.
    place = 0.0 if rules.prices.any() or not active.any() else preference.merit[active].min()
    found, price = [], rules.price(support)
    for move in moves.values():
        slots, layers = np.array(list(move.items())).T
        moved = support.copy()
        moved[slots] = layers
        change = tableau.change_by(slots, layers) + tableau.worth * (rules.price(moved) - price)
        growth = np.count_nonzero(layers) - np.count_nonzero(support[slots])
        found.append(LinkedMove(change + place * growth, moved, slots))
    return sorted(found, key=lambda move: move.score)
