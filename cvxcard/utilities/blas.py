"""BLAS on one thread, for solves that consist of many small products.

NumPy and SciPy each bring a BLAS whose idle threads spin. Where those share cores with each other,
or with other processes, a search takes up to ten times as long as on one thread.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from cvxcard.utilities.threads import fork_safe_lock

_lock = fork_safe_lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Each solve gives back only what it took itself, so solves may overlap in any order."""
    taken: dict[Any, int] = {}
    try:
        with _lock:
            counts = {library: library.num_threads or 1 for library in _libraries().lib_controllers}
            taken = {library: count for library, count in counts.items() if count > 1}
            _set_threads(dict.fromkeys(taken, 1))
        yield
    finally:
        with _lock:
            _set_threads(taken)


def _set_threads(counts: dict[Any, int]) -> None:
    if not counts:
        return
    for library, count in counts.items():
        library.set_num_threads(count)
    # threadpoolctl ignores all other threads until the one that set a limit leaves such a block.
    with _libraries().limit():
        pass


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
