"""The algorithms by name."""

from __future__ import annotations

from typing import Any

from cvxcard import algorithms
from cvxcard.algorithms.own import Own
from cvxcard.errors import ModelError
from cvxcard.model.model import Model
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.options import suggestion
from cvxcard.strategies.auto import Auto, Exact


def every_algorithm() -> dict[str, Algorithm]:
    """Each algorithm with its default settings."""
    offered = [getattr(algorithms, name) for name in algorithms.__all__]
    return {kind.name: kind() for kind in (Auto, Exact, *offered)}


def choose_algorithm(given: Any) -> Algorithm:
    if isinstance(given, Algorithm):
        return given
    known = every_algorithm()
    if isinstance(given, str) and given.lower() in known:
        return known[given.lower()]
    if isinstance(given, type) and issubclass(given, Algorithm):
        raise ModelError(f"algorithm takes an object, not a class. Write {given.__name__}().")
    if callable(given) and not isinstance(given, type):
        return Own(given)
    raise ModelError(
        f"Unknown algorithm {given!r}.{suggestion(str(given).lower(), known)} Choose from "
        f"{', '.join(known)}, or pass an object from cvxcard.algorithms, or your own function."
    )


def require_applicable(algorithm: Algorithm, model: Model) -> None:
    if (obstacle := algorithm._obstacle(model)) is not None:
        others = [name for name, other in every_algorithm().items() if not other._obstacle(model)]
        raise ModelError(
            f"The algorithm {algorithm.name!r} does not apply: {obstacle}. "
            + (f"These do: {', '.join(others)}." if others else "No other does.")
        )
