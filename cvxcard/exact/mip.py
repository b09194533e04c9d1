"""The rewriting to a mixed-integer program."""

from __future__ import annotations

from cvxcard.run import Run


def solve_as_mip(run: Run) -> None:
    raise NotImplementedError
