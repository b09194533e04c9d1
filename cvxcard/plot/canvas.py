"""What all pictures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cvxcard.errors import ModelError
from cvxcard.utilities.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "cvxcard.plot", '"cvxcard[plot]"')
    return pyplot.subplots(layout="constrained")[1]


def expect(given: Any, kind: type, picture: str, source: str) -> None:
    if not isinstance(given, kind):
        raise ModelError(
            f"plot.{picture} draws what {source} returns, not a {type(given).__name__}."
        )


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
