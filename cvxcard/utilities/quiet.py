"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, and where two threads overlap in
it, the wrong ones come back for good.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThisThread:
    """Stands in a filter for the pattern of the message."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def no_warnings() -> Iterator[None]:
    pattern = _ThisThread()
    rule = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, rule)
    try:
        yield
    finally:
        pattern.thread = None  # in case another thread has copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(rule)
