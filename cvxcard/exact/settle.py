"""Proofs that are cheap enough for `auto`."""

from __future__ import annotations

from cvxcard.run import Run


def settle(run: Run) -> None:
    """Finish a tiny model exactly, or one on which the search found no point."""
