"""The points of a sweep, and which of them are neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from math import isqrt
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Ints


class Grid:
    """Points are numbered in the order of `itertools.product`."""

    def __init__(self, problem: cp.Problem, given: Mapping[Any, Any]) -> None:
        if not isinstance(given, Mapping) or not given:
            raise ModelError(
                "sweep needs a dict from Parameters to values, such as {k: [2, 5, 10]}."
            )
        self.parameters: list[cp.Parameter] = []
        axes = [self._axis(problem, key, values) for key, values in given.items()]
        self.shape = tuple(len(axis) for axis in axes)
        self.values = [sum(point, ()) for point in itertools.product(*axes)]
        # Laid out so that adjacent entries have adjacent values, where values can be ordered.
        self._numbers = np.arange(len(self.values)).reshape(self.shape)[np.ix_(*map(_order, axes))]

    def _axis(self, problem: cp.Problem, key: Any, values: Any) -> list[tuple[Any, ...]]:
        together = key if isinstance(key, tuple) else (key,)
        known = {parameter.id for parameter in problem.parameters()}
        for parameter in together:
            if not isinstance(parameter, cp.Parameter) or parameter.id not in known:
                raise ModelError(
                    f"{parameter} is not a Parameter of this problem. Build the problem with a "
                    "cp.Parameter in place of the number that is to change, and use it as the key."
                )
            if any(parameter is other for other in self.parameters):
                raise ModelError(f"The Parameter {parameter.name()} is in the grid twice.")
            self.parameters.append(parameter)
        try:
            rows = values.to_numpy() if hasattr(values, "columns") else values
            axis = [tuple(row) if isinstance(key, tuple) else (row,) for row in rows]
        except TypeError:
            axis = []
        if not axis or any(len(row) != len(together) for row in axis):
            names = ", ".join(parameter.name() for parameter in together)
            kind = "tuples, one value for each" if isinstance(key, tuple) else "values"
            raise ModelError(f"The grid for {names} must be a nonempty list of {kind}.")
        return axis

    def apply(self, point: int) -> None:
        for parameter, value in zip(self.parameters, self.values[point], strict=True):
            try:
                parameter.value = value if sp.issparse(value) else np.asarray(value, float)
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"Point {point} of the grid does not fit {parameter.name()}: {error}"
                ) from error

    def setting(self, point: int) -> dict[str, Any]:
        return {p.name(): v for p, v in zip(self.parameters, self.values[point], strict=True)}

    def tiles(self, size: int) -> list[Ints]:
        """Tiles of about `size` points. Down each column, a tile follows the longest axis."""
        length = max(self.shape)
        table = np.moveaxis(self._numbers, self.shape.index(length), 0).reshape(length, -1)
        strips = np.array_split(table, -(-table.shape[1] // max(1, isqrt(size) // 2)), axis=1)
        return [
            tile
            for strip in strips
            for tile in np.array_split(strip, min(length, -(-strip.size // size)))
        ]

    def neighbours(self) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in self.values]
        for axis in range(len(self.shape)):
            lines = np.moveaxis(self._numbers, axis, 0)
            for one, other in zip(lines[:-1].flat, lines[1:].flat, strict=True):
                found[one].append(int(other))
                found[other].append(int(one))
        return found


def _order(axis: list[tuple[Any, ...]]) -> Any:
    if all(len(row) == 1 and isinstance(row[0], int | float | np.number) for row in axis):
        return np.argsort([row[0] for row in axis], kind="stable")
    return np.arange(len(axis))
