"""The model as a list of functions, each with a multiplier, and each separable but for couplings.

Function 0 is the cost, and its multiplier is one. Then come the quadratic constraints, the rows
that hold breakpoints, the limits, and the other rows. Each column is measured from its zero point,
where it adds nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxcard.exact.dual.coupling import Coupling, FactorSquares
from cvxcard.model.breakpoints import PricedBreakpoints
from cvxcard.utilities.arrays import Bools, Floats, Ints, padded


class Tangents(NamedTuple):
    """By function: its linear part, with the tangents of its couplings added."""

    levels: Floats
    slopes: Floats  # functions x columns


class Minima(NamedTuple):
    """Each column's part of the Lagrangian, minimised over each of its disjuncts."""

    unconstrained: Floats  # by column: the minimiser if there were no disjuncts
    at: Floats  # disjuncts x columns: the minimiser
    activities: Floats  # functions x disjuncts x columns: the separable parts there
    values: Floats  # disjuncts x columns


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """Function r lies between least[r] and most[r]. It is

        constant[r] + linear[r] @ z + its couplings + group_counts[r] @ (groups that are on)
        + the sum over columns of
            curvature[r] z^2 / 2 + breakpoint_weights[r] max(z - breakpoints, 0) + counts[r,
            disjunct].

    An array with fewer rows than there are functions is zero for the later ones.
    """

    least: Floats
    most: Floats
    constant: Floats
    linear: Floats  # functions x columns
    couplings: tuple[tuple[int, Coupling], ...]  # each with its function
    curvature: Floats  # functions x columns
    breakpoints: Floats  # turns x columns, ascending within a column
    breakpoint_weights: Floats  # functions x turns x columns
    counts: Floats  # functions x disjuncts x columns
    low: Floats  # disjuncts x columns; zero where a column has no such disjunct
    high: Floats
    group: Ints  # by column. The last group holds the columns that are in none, and is always on.
    group_counts: Floats  # functions x groups

    @property
    def size(self) -> int:
        return len(self.group)

    def restricted(self, columns: Ints) -> Lagrangian:
        """The same with all other columns at zero."""
        by_column = (
            "linear",
            "curvature",
            "breakpoints",
            "breakpoint_weights",
            "counts",
            "low",
            "high",
        )
        return replace(
            self,
            couplings=tuple((r, term.restricted(columns)) for r, term in self.couplings),
            group=self.group[columns],
            **{name: getattr(self, name).take(columns, axis=-1) for name in by_column},
        )

    def tangents(self, v: Floats) -> Tangents:
        tangents = Tangents(self.constant.copy(), self.linear.copy())
        for r, term in self.couplings:
            for total, part in zip(tangents, term.tangent(v), strict=True):
                total[r] += part
        return tangents

    def diagonal(self, y: Floats) -> Floats:
        return y[: len(self.curvature)] @ self.curvature

    def coupled_hessian(self, v: Floats, y: Floats, columns: Ints) -> Floats:
        hessian = np.zeros((len(columns), len(columns)))
        for r, term in self.couplings if len(columns) else ():
            hessian += y[r] * term.curvature(v, columns)
        return hessian

    @property
    def rank(self) -> float:
        """Of the couplings' Hessian; infinite unless each is `FactorSquares`."""
        terms = (term for _, term in self.couplings)
        return sum(
            len(term.factor) if isinstance(term, FactorSquares) else math.inf for term in terms
        )

    def coupled_factor(self, y: Floats, columns: Ints) -> Floats:
        """F such that F'F is the `coupled_hessian`, where the `rank` is finite."""
        factors = [
            np.sqrt(y[r]) * term.factor.take(columns, axis=1)
            for r, term in self.couplings
            if isinstance(term, FactorSquares)
        ]
        return np.vstack([np.zeros((0, len(columns))), *factors])

    def values(self, z: Floats, disjuncts: Ints) -> Floats:
        """Of the functions at z, whose columns are in these disjuncts. Groups are left out."""
        levels, slopes = self.tangents(z)
        every = np.arange(self.size)
        activities = self.activities(np.broadcast_to(z, self.low.shape))[:, disjuncts, every]
        return levels + slopes @ z + padded(activities.sum(axis=1), len(levels))

    def sides(self, y: Floats) -> Floats:
        """The side that each multiplier acts on; zero where it is zero."""
        return np.where(y > 0, self.most, np.where(y < 0, self.least, 0.0))

    def minima(self, y: Floats, slope: Floats, extra: Floats) -> Minima:
        """With `slope` z + `extra` z^2 / 2 added to each column's separable part."""
        jumps = y[: len(self.breakpoint_weights)] @ self.breakpoint_weights.swapaxes(0, 1)
        unconstrained = PricedBreakpoints(self.breakpoints, jumps).minimiser(
            slope, self.diagonal(y) + extra
        )
        at = np.minimum(np.maximum(unconstrained, self.low), self.high)
        activities = self.activities(at)
        penalties = y[: len(activities)] @ activities.reshape(len(activities), -1)
        return Minima(
            unconstrained,
            at,
            activities,
            at * (slope + extra * at / 2) + penalties.reshape(at.shape),
        )

    def activities(self, at: Floats) -> Floats:
        """The separable parts, given a value for each disjunct of each column."""
        activities = self.counts.copy()
        activities[: len(self.curvature)] += self.curvature[:, None] * (at * at / 2)
        for turn, place in enumerate(self.breakpoints):
            beyond = np.maximum(at - place, 0.0)
            activities[: len(self.breakpoint_weights)] += (
                self.breakpoint_weights[:, turn, None] * beyond
            )
        return activities

    def activity_slopes(self, z: Floats) -> Floats:
        """Functions x columns: the derivatives of the separable parts."""
        slopes = np.zeros(self.linear.shape)
        slopes[: len(self.curvature)] = self.curvature * z
        for turn, place in enumerate(self.breakpoints):
            slopes[: len(self.breakpoint_weights)] += self.breakpoint_weights[:, turn] * (z > place)
        return slopes

    def by_group(self, values: Floats | Bools) -> Floats:
        return np.asarray(np.bincount(self.group, values, self.group_counts.shape[1]), float)

    def group_penalties(self, y: Floats) -> Floats:
        return y[: len(self.group_counts)] @ self.group_counts
