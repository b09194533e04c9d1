"""The proximal step of separable breakpoints, within bounds, linear rows and quadratic constraints.

All of it comes down to the exact projection onto a `Polyhedron`:

- A column with breakpoints is the sum of its segments between them. On each, the breakpoints are
linear, and
  convexity fills the segments in order.
- At a given multiplier, a quadratic constraint's diagonal rescales the columns, and its factor F
  adds free columns that equal Fx. Brent's method finds the multiplier.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from cvxcard.model.cost_forms import dense_factor
from cvxcard.model.structure import Structure
from cvxcard.sets.polyhedron import Polyhedron
from cvxcard.utilities.arrays import Floats

_MULTIPLIER_TOLERANCE = 1e-8  # of a multiplier
_NEAR, _FAR = 1.02, 100.0  # factors on the last multiplier, by which the next is bracketed
# Over the constraint's curvature: a multiplier that large means an empty set.
_LARGEST_MULTIPLIER = 1e14


class _Empty(Exception):
    pass


class ProximalRegion:
    """For a structure without losses or hinges. Its cost is the function of the proximal step."""

    def __init__(self, structure: Structure) -> None:
        program = structure.program
        breakpoints = structure.breakpoints
        size = structure.program.size
        order = np.lexsort((breakpoints.at, breakpoints.column))
        column = breakpoints.column[order]
        at = breakpoints.at[order]
        weights = breakpoints.weights[:, order]
        # Each column has a first segment, and then one from each breakpoint on.
        starts = np.clip(at, program.lower[column], program.upper[column])
        owner, lower = np.append(np.arange(size), column), np.append(program.lower, starts)
        upper, along = program.upper[owner], np.argsort(owner, kind="stable")
        is_followed = np.diff(owner[along]) == 0
        upper[along[:-1][is_followed]] = lower[along[1:][is_followed]]

        # With s for the segments, x = `sums` @ (s - `origin`), and likewise the cost and the rows.
        origin = np.append(np.zeros(size), starts)
        sums = sp.eye_array(size, format="csc")[:, owner]
        beyond = sp.triu(sums[:, size:].T @ sums, k=size)  # the segments from each breakpoint on
        linear = sp.vstack([sp.csr_array(program.linear[None]), program.rows])
        slopes = sp.csc_array(linear @ sums + weights @ beyond)
        is_free = lower < upper
        fixed = np.where(is_free, 0.0, lower) - origin
        shift = (slopes @ fixed + weights @ np.maximum(program.lower[column] - at, 0.0))[1:]
        self._owner, self._fixed = owner[is_free], sums @ fixed
        self._lower, self._upper = lower[is_free], upper[is_free]
        self._cost, self._rows = np.split(slopes[:, np.flatnonzero(is_free)].toarray(), [1])
        self._least, self._most = program.row_lower - shift, program.row_upper - shift

        self._quadratics, self._factors = structure.quadratics, []
        for quadratic in self._quadratics:
            factor = dense_factor(quadratic.hessian)
            self._factors.append((factor[:, self._owner], factor @ self._fixed))
        self._multipliers = [0.0] * len(self._quadratics)  # of the last projection
        self._last: dict[tuple[bool, ...], Polyhedron] = {}  # by which constraints bind

    def project(self, v: Floats, x: Floats, step: float = 0.0) -> bool:
        try:
            x[:] = self._within_quadratics(v[self._owner] - step * self._cost[0], ())
        except _Empty:
            return False
        return True

    def _within_quadratics(self, target: Floats, multipliers: tuple[float, ...]) -> Floats:
        """The solution with the first quadratic constraints priced, and the others enforced."""
        if (place := len(multipliers)) == len(self._quadratics):
            return self._at_multipliers(target, multipliers)
        quadratic = self._quadratics[place]

        @cache
        def solution(multiplier: float) -> Floats:
            return self._within_quadratics(target, (*multipliers, multiplier))

        def room(multiplier: float) -> float:
            """radius / norm - 1, which is nearly linear in the multiplier."""
            x = solution(multiplier)
            square = 1 + 2 * (
                x @ (quadratic.hessian.dot(x) / 2 + quadratic.linear) + quadratic.constant
            )
            return max(float(square), _MULTIPLIER_TOLERANCE) ** -0.5 - 1

        curvature = quadratic.hessian.diagonal.max() or 1.0
        if not self._multipliers[place] and room(0.0) >= 0:
            return solution(0.0)
        low = high = self._multipliers[place] or 1 / curvature
        factor = _NEAR
        while not room(high) >= 0:
            if high * curvature > _LARGEST_MULTIPLIER:
                raise _Empty
            low, high, factor = high, high * factor, min(factor**4, _FAR)
        while low > 0 and room(low) >= 0:
            low, high, factor = low / factor if factor < _FAR else 0.0, low, factor**4
        root = 0.0
        if room(low) < 0:
            root = brentq(room, low, high, xtol=_MULTIPLIER_TOLERANCE * high, disp=False)
        self._multipliers[place] = root
        return solution(root)

    def _at_multipliers(self, target: Floats, multipliers: tuple[float, ...]) -> Floats:
        curvature, binding = np.ones(len(target)), tuple(value > 0 for value in multipliers)
        for multiplier, quadratic in zip(multipliers, self._quadratics, strict=True):
            curvature += multiplier * quadratic.hessian.separable[self._owner]
            target = target - multiplier * quadratic.linear[self._owner]
        scale, polyhedron = np.sqrt(curvature), self._last.get(binding)
        if polyhedron is None or any(binding):
            last, polyhedron = polyhedron, self._polyhedron(multipliers, scale)
            polyhedron.multipliers[:] = 0.0 if last is None else last.multipliers
            self._last[binding] = polyhedron
        wanted, found = np.zeros((2, len(polyhedron.lower)))
        wanted[: len(scale)] = target / scale
        if not polyhedron.project(wanted, found):
            raise _Empty
        segments = np.clip(found[: len(scale)] / scale, self._lower, self._upper)
        return self._fixed + np.bincount(self._owner, segments, len(self._fixed))

    def _polyhedron(self, multipliers: tuple[float, ...], scale: Floats) -> Polyhedron:
        """In the segments times `scale`, and then sqrt(multiplier) * Fx for each constraint."""
        blocks, levels = [self._rows], [np.zeros(0)]
        for multiplier, (factor, offset) in zip(multipliers, self._factors, strict=True):
            if multiplier > 0:
                blocks.append(np.sqrt(multiplier) * factor)
                levels.append(-np.sqrt(multiplier) * offset)
        level = np.concatenate(levels)
        images = -np.eye(len(self._rows) + len(level), len(level), -len(self._rows))
        far = np.full(len(level), np.inf)
        return Polyhedron.of(
            np.append(self._lower * scale, -far),
            np.append(self._upper * scale, far),
            np.hstack([np.vstack(blocks) / scale, images]),
            np.append(self._least, level),
            np.append(self._most, level),
        )
