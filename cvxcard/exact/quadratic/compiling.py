"""The wait for a kernel's first compilation, under a time limit."""

from __future__ import annotations

import threading
from typing import Any

import numba

from cvxcard.running.run import Run

_POLL = 0.02  # seconds between looks at the clock, well within what a time limit allows


def compile_in_time(run: Run, kernel: Any, arguments: tuple[Any, ...]) -> None:
    """Wait for a kernel's first compilation, but not past the time limit.

    A compilation that outlasts the limit goes on beside the caller, for the next solve.
    """
    if run.options.time_limit is None or getattr(kernel, "signatures", True):
        return
    signature = tuple(numba.typeof(argument) for argument in arguments)
    compiler = threading.Thread(target=kernel.compile, args=(signature,))
    compiler.start()
    while compiler.is_alive():
        compiler.join(_POLL)
        run.check_time()
