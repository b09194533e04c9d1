"""The base class of every set, built in or the user's own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxcard.errors import ModelError

if TYPE_CHECKING:
    import cvxpy as cp


class Set(ABC):
    """A closed set, known through its projection. Use it as `within(expr, the_set)`.

    A subclass declares `convex = True` or `convex = False` and writes `project`. The hooks
    `constraints`, `piece`, `neighbours` and `hull` are optional. `cvxcard.sets.check` tests them.
    """

    convex: bool

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        name = cls.__name__
        if "project" in cls.__abstractmethods__:
            raise ModelError(
                f"{name} has no projection. Subclass Set and write `def project(self, x)`, "
                "which returns the point of the set nearest to x."
            )
        if not isinstance(getattr(cls, "convex", None), (bool, np.bool_, property)):
            raise ModelError(
                f"{name} does not say whether it is convex. Add `convex = True` or "
                "`convex = False` to the class body."
            )
        if (args or kwargs) and cls.__init__ is object.__init__:
            raise TypeError(f"{name}() takes no arguments")
        return super().__new__(cls)

    @abstractmethod
    def project(self, x: np.ndarray) -> np.ndarray:
        """A point of the set nearest to `x`, as a new array. `x` must stay as it is.

        Args:
            x: A float array with the shape of the expression given to `within`.
        """

    def constraints(self, x: cp.Expression) -> list[cp.Constraint] | None:
        """The CVXPY form of a convex set: constraints that hold just when `x` lies in it.

        Args:
            x: The expression given to `within`.
        """
        return None

    def piece(self, point: np.ndarray) -> Set | None:
        """A convex set inside this one that holds `point` and has a CVXPY form.

        Args:
            point: A point of the set.
        """
        return self if self.convex else None

    def neighbours(self, point: np.ndarray) -> Iterable[np.ndarray] | None:
        """Points of the set that are one small change away, for the search to try.

        Args:
            point: A point of the set. It must stay as it is.
        """
        return None

    def hull(self, x: cp.Expression) -> list[cp.Constraint] | None:
        """Convex constraints that every point of the set meets. The tighter, the better the bound.

        Args:
            x: An expression with the shape of the one given to `within`.
        """
        return None

    def distance(self, x: np.ndarray) -> float:
        """The Euclidean distance from `x` to the set.

        Args:
            x: Any point.
        """
        x = np.asarray(x, dtype=float)
        return float(np.linalg.norm((np.asarray(self.project(x.copy())) - x).ravel()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
