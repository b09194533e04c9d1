"""A step that cannot be interrupted runs in a thread, where it can be abandoned."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Outcome = TypeVar("Outcome")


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
