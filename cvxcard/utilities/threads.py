"""The two uses of a thread: a step that can be abandoned, and a job in two halves."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Outcome = TypeVar("Outcome")

LATE = 0.05  # seconds past its time limit, after which a solver or a factorisation is abandoned
WORTH_A_THREAD = 1500  # units of work; below this, handing over costs more than it saves


def finish_by(
    deadline: float, job: Callable[[], Outcome], cancel: Callable[[], object] = lambda: None
) -> Outcome | None:
    """What the job returns, or None if it is not done at `deadline` on `time.perf_counter`.

    The job must spend its time outside the interpreter. If the deadline or Ctrl-C comes first,
    `cancel` asks it to end, and whatever it writes to must not be used again.
    """
    pool = ThreadPoolExecutor(1)
    outcome = pool.submit(job)
    try:
        wait([outcome], None if deadline == math.inf else max(deadline - time.perf_counter(), 0))
    finally:
        pool.shutdown(wait=False)
        if not (done := outcome.done()):
            cancel()
    return outcome.result() if done else None


def in_pair(first: Callable[[], Outcome], second: Callable[[], Outcome]) -> tuple[Outcome, Outcome]:
    """Both calls at once. They must spend their time outside the interpreter.

    A job is split in two whatever the number of cores, so that its answer is the same everywhere.
    """
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second)
        return first(), other.result()
