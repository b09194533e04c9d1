"""Keeps what was read from a problem until a Parameter in it changes."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp

from cvxcard.bridge.reading.survey import all_parameters

Reading = TypeVar("Reading")


class _Entry(NamedTuple):
    items: Sequence[Any]  # held, so that their ids stay their own
    parameters: frozenset[int]
    reading: Any


class Memo:
    """What one parse does not use is dropped, so a long back-test does not pile readings up."""

    def __init__(self, parameters: Sequence[cp.Parameter] = ()) -> None:
        self._parameters = parameters
        self._values: dict[int, bytes] = {}
        self._earlier: dict[Hashable, _Entry] = {}
        self._used: dict[Hashable, _Entry] = {}
        self.has_forgotten = False  # whether this parse read something that it could not keep

    def refresh(self) -> set[int]:
        """Drop what is stale, and return the ids of the Parameters that have changed.

        Values are compared, as a Parameter's array can be changed in place.
        """
        values = {p.id: pickle.dumps(p.value) for p in self._parameters}
        changed = {key for key, value in values.items() if value != self._values.get(key)}
        self._used = {k: e for k, e in self._used.items() if changed.isdisjoint(e.parameters)}
        self._values = values
        return changed

    def begin(self) -> None:
        """Begin a parse."""
        self._earlier, self._used, self.has_forgotten = self._used, {}, False

    def get(
        self, tag: Hashable, items: Sequence[Any], read: Callable[[], Reading], static: bool = False
    ) -> Reading:
        """What `read` makes of these CVXPY objects. A `static` reading ignores their values."""
        key = (tag, *map(id, items))
        entry = self._used.get(key) or self._earlier.get(key)
        if entry is None:
            watched = items if self._parameters and not static else ()
            ids = frozenset(p.id for item in watched for p in all_parameters(item))
            entry = _Entry(items, ids, read())
        self._used[key] = entry
        return entry.reading  # type: ignore[no-any-return]

    def forget(self, tag: Hashable, items: Sequence[Any]) -> None:
        self.has_forgotten = True
        self._used.pop((tag, *map(id, items)), None)
