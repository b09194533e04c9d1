"""Dense steps cannot be interrupted, so one that would overrun the time limit is not begun."""

from __future__ import annotations

import math
import time

import numpy as np
from scipy.linalg import lapack

from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run

_PROBE = 600  # the order of a Cholesky factor that is timed, to estimate larger ones
_PROMPT = 0.01  # seconds for one of that order, generously
_IN_A_RELAXATION = 25  # factors: a sparse solver's setup alone takes about that long


def has_time_for_factors(run: Run, count: float, size: int) -> bool:
    """Whether the time of `count` Cholesky factors of this order is left."""
    seconds = _PROMPT
    if size > _PROBE and run.options.time_limit is not None:
        probe, took = np.eye(_PROBE, order="F"), []
        for _ in range(2):  # the first may wait for BLAS's threads
            started = time.perf_counter()
            lapack.dpotrf(probe, lower=1, overwrite_a=1, clean=0)
            took.append(time.perf_counter() - started)
        seconds = min(took)
    return run.seconds_left() > count * seconds * (size / _PROBE) ** 3


def relax_in_time(run: Run) -> float:
    """Raise the bound by the relaxation, if there is time. Returns the relaxation's own bound."""
    program = run.model.program
    size = min(program.size, math.isqrt(program.entries))
    return relax(run).bound if has_time_for_factors(run, _IN_A_RELAXATION, size) else -math.inf
