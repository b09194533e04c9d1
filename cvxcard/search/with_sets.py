"""`auto` for a model with a set that is known only by its projection."""

from __future__ import annotations

from cvxcard.run import Run


def search_with_sets(run: Run) -> None:
    raise NotImplementedError
