"""`algorithm="exact"`."""

from __future__ import annotations

from cvxcard.run import Run
from cvxcard.search.auto import Auto


class Exact(Auto):
    name = "exact"

    def _run(self, run: Run) -> None:
        raise NotImplementedError
