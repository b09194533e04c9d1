"""The course of one solve, and the values of many."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxcard.errors import ModelError
from cvxcard.plot.canvas import axes, expect, whole_ticks
from cvxcard.result import Result, Step
from cvxcard.sweeping.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = ("cost", "infeasibility", "nonzeros", "penalty")
_MOST_LABELLED = 30  # rows: more labels would overlap


def values(
    sweep: Sweep, *, against: cp.Parameter | str | None = None, ax: Axes | None = None
) -> Axes:
    """The value against a Parameter such as K, with one line for each setting of the others.

    A filled dot is proven optimal. A hollow one is not, and the optimum lies in the shaded band.

    Args:
        sweep: What `cvxcard.sweep` returned.
        against: The Parameter, or its name. The first scalar one of the sweep by default.
        ax: The axes to draw on.
    """
    expect(sweep, Sweep, "values", "cvxcard.sweep")
    settings = sweep.settings
    scalars = [name for name, value in settings[0].items() if np.ndim(value) == 0]
    name = against.name() if isinstance(against, cp.Parameter) else against
    name = scalars[0] if name is None and scalars else name
    if name is not None and name not in scalars:
        raise ModelError(f"{name!r} is not a scalar Parameter of this sweep. It has {scalars}.")

    # The points as a table: each row runs along the grid's axis on which the Parameter moves.
    places = np.arange(len(sweep)).reshape(sweep.shape)
    x = np.indices(sweep.shape)[0]
    if name is not None:
        x = np.reshape([float(setting[name]) for setting in settings], sweep.shape)
    axis = next((a for a in range(x.ndim) if np.diff(x, axis=a).any()), 0)
    lines = np.moveaxis(places, axis, -1).reshape(-1, sweep.shape[axis])
    telling = [s for s in scalars if len({float(settings[i][s]) for i in lines[:, 0]}) > 1]

    ax = axes(ax)
    for number, line in enumerate(lines):
        line = line[np.argsort(x.flat[line], kind="stable")]
        label = ", ".join(f"{s} = {float(settings[line[0]][s]):.4g}" for s in telling)
        _draw_values(ax, x.flat[line], [sweep[i] for i in line], label or f"_{number}")
    if np.all(x == np.round(x)):
        whole_ticks(ax.xaxis)
    ax.set(xlabel=name or "Point", ylabel="Value")
    if telling:
        ax.legend()
    return ax


def convergence(
    result: Result, *, quantity: str = "cost", ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The history of a solve. With the cost, a dashed line marks the value that was returned.

    Args:
        result: What `cvxcard.solve` returned.
        quantity: "cost", "infeasibility", "nonzeros" or "penalty".
        ax: The axes to draw on. Several results can share them.
        label: The name in the legend. The algorithm's by default.
    """
    steps = _history(result, "convergence")
    if quantity not in _QUANTITIES:
        raise ModelError(f"quantity must be one of {', '.join(_QUANTITIES)}, not {quantity!r}.")
    ax, series = axes(ax), np.array([getattr(step, quantity) for step in steps], float)
    (line,) = ax.plot(series, marker="o", markersize=3, label=label or result.algorithm)
    if quantity == "cost" and np.isfinite(result.value):
        ax.axhline(result.value, color=line.get_color(), linestyle="--", linewidth=1)
    if quantity == "nonzeros":
        whole_ticks(ax.yaxis)
    elif quantity != "cost" and np.any(series > 0):
        ax.set_yscale("log", nonpositive="clip" if quantity == "infeasibility" else "mask")
    whole_ticks(ax.xaxis)
    ax.set(xlabel="Step", ylabel=quantity.capitalize())
    ax.legend()
    return ax


def support(result: Result, *, ax: Axes | None = None) -> Axes:
    """Which counted entries are nonzero at each step. Those that never are get no row.

    Args:
        result: What `cvxcard.solve` returned.
        ax: The axes to draw on.
    """
    steps = _history(result, "support")
    entries = sorted({entry for step in steps for entry in step.support})
    held = np.array([np.isin(entries, step.support) for step in steps]).T
    ax = axes(ax)
    if entries:
        ax.imshow(held, cmap="Blues", vmin=0, vmax=1.3, aspect="auto", interpolation="nearest")
    rows = range(0, len(entries), len(entries) // _MOST_LABELLED + 1)
    ax.set_yticks(rows, [str(entries[row]) for row in rows], fontsize="small")
    whole_ticks(ax.xaxis)
    ax.set(xlabel=f"Step of {result.algorithm}", ylabel="Nonzero entry")
    return ax


def _draw_values(ax: Axes, x: Any, results: list[Result], label: str) -> None:
    value, bound = (np.array([getattr(r, name) for r in results]) for name in ("value", "bound"))
    value = np.where(np.isfinite(value), value, np.nan)
    proven = np.array([result.status == "optimal" for result in results])
    (line,) = ax.plot(x, value, label=label)
    for chosen, face in ((proven, line.get_color()), (~proven, "white")):
        ax.plot(x[chosen], value[chosen], "o", ms=5, color=line.get_color(), markerfacecolor=face)
    if not proven[np.isfinite(value)].all():
        bound = np.where(np.isfinite(bound), bound, np.nan)
        ax.fill_between(x, bound, value, color=line.get_color(), alpha=0.15, linewidth=0)


def _history(result: Result, picture: str) -> tuple[Step, ...]:
    expect(result, Result, picture, "cvxcard.solve")
    if not result.history:
        raise ModelError(
            f"This result ({result.status}, from {result.algorithm}) has no steps to draw. "
            'An iterative method records them: try algorithm="rp" or "palm".'
        )
    return result.history
