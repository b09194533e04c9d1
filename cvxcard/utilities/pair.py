"""Two halves of a job on two cores. The halves, and so the answer, are the same on any machine."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Half = TypeVar("Half")

WORTH_A_THREAD = 1500  # units of work; below this, handing over costs more than it saves


def in_pair(first: Callable[[], Half], second: Callable[[], Half]) -> tuple[Half, Half]:
    """Both calls at once. They must spend their time outside the interpreter."""
    with ThreadPoolExecutor(1) as pool:
        aside = pool.submit(second)
        return first(), aside.result()
