"""The quadratic model of the Lagrangian around a fit, on the columns that it makes promising."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from random import Random
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cvxcard.model.hessian import Hessian
from cvxcard.model.kinks import PricedKinks
from cvxcard.model.losses import Huber
from cvxcard.search.cores.core import Core, Expansion, most_promising
from cvxcard.search.cores.engine import Fit
from cvxcard.search.cores.landscape import Features, Landscape
from cvxcard.search.losses.screening import Local, likely_gains
from cvxcard.utilities.arrays import Floats, Ints

# A rounded hinge takes in this many times sqrt(residuals x columns that move), from least to most.
_NARROW, _WIDE = (0.35, 2.0), (1.5, 4.0)
_TAIL = 30  # residuals that count for each positive one: a short tail needs a narrow rounding
_CANDIDATES = 60  # resting columns in a core, and two more for each one of the support
_FOR_HINGES = 5e7  # multiplications for their core's Hessian: long walks pay, as fits are dear
_BENT = 0.5  # of its envelope: a Huber loss with less curvature is modelled by that
_LEAST_MULTIPLIER = 0.02  # of the stake: even a cap with room warns of moves that would break it


class _Term(NamedTuple):
    """One sum of losses, or of rounded hinges, at the centre."""

    features: Features
    slopes: Floats
    curvatures: Floats
    centred: Callable[[Floats], Floats]


class NewtonModel:
    def __init__(self, land: Landscape, centre: Fit, random: Random | None, stake: float) -> None:
        """Chance picks how widely the hinges are rounded, so that steps differ."""
        self._land, self._centre, self._stake = land, centre, stake
        sides, z = land.sides, centre.z
        self._moved = np.flatnonzero(z != land.origin)
        self._multipliers = multipliers = centre.multipliers.copy()
        caps = slice(len(sides.limit), None)
        multipliers[caps] = np.maximum(multipliers[caps], _LEAST_MULTIPLIER * stake)
        self._hessians = [(1.0, land.program.hessian)]
        self.gradient = land.program.gradient(z)
        self.gradient += multipliers[: sides.budgets] @ sides.matrix[: sides.budgets]
        for multiplier, cap in zip(multipliers[caps], land.structure.caps, strict=True):
            self._hessians.append((multiplier, cap.hessian))
            self.gradient += multiplier * (cap.hessian.dot(z) + cap.linear)
        self._terms = self._losses(bool(random)) + (self._rounded_hinges(random) if random else [])
        for term in self._terms:
            self.gradient += term.features.times(term.slopes[None])[0]
        self._kinks: PricedKinks = land.kinks.priced(multipliers)

    def core(self, check_time: Callable[[], None]) -> Core:
        land, support = self._land, self._centre.support
        rules = land.rules
        awake = rules.away_from_rest(support)
        count = 3 * int(awake.sum()) + _CANDIDATES
        if land.hinges:
            count = max(count, int(np.sqrt(_FOR_HINGES / land.residuals)))
        count = count if 1.3 * count < rules.size else rules.size  # screening takes time too
        promise = self._promise() if count < rules.size else np.zeros(rules.size)
        slots = most_promising(rules, np.where(awake, np.inf, promise), count)
        columns = np.append(rules.columns[slots], land.uncounted)
        expansion = self.expansion(columns)
        if expansion.kinks.rise.any() and len(self._moved):
            expansion = self._open_to_both_sides(expansion, slots)
        return Core(rules, support, slots, expansion, check_time)

    def _open_to_both_sides(self, expansion: Expansion, slots: Ints) -> Expansion:
        """A column that waits on a kink may be wanted on either side, once another has left.

        There |x| becomes x^2 / 2c + c / 2, which is exact for a step of the typical size c.
        """
        land, count, support = self._land, len(slots), self._centre.support[slots]
        rules, (at, rise), z = land.rules, expansion.kinks, expansion.z[: len(slots)]
        waits = rules.low[support, slots] == rules.high[support, slots]
        waits &= (rules.low.min(axis=0)[slots] < z) & (z < rules.high.max(axis=0)[slots])
        rounded = np.zeros(at.shape, bool)
        rounded[:, :count] = waits & (at[:, :count] == z)
        half = (rise * rounded).sum(axis=0) / 2
        steps = np.abs(self._centre.z - land.origin)[self._moved] / land.sizes[self._moved]
        typical = np.median(steps) * land.sizes[np.append(rules.columns[slots], land.uncounted)]
        return expansion._replace(
            gradient=expansion.gradient + half,
            hessian=expansion.hessian + np.diag(half / typical),
            kinks=PricedKinks(at, rise * ~rounded),
            entry_fee=(half * typical / 2)[:count],
        )

    def expansion(self, columns: Ints) -> Expansion:
        land, z = self._land, self._centre.z
        program, sides = land.program, land.sides
        hessian = self._quadratic(lambda matrix: matrix.block(columns))
        for term in self._terms:
            root = term.centred(term.features.on(columns)) * np.sqrt(term.curvatures)
            hessian += root @ root.T
        rows = np.setdiff1d(sides.row, sides.row[: sides.budgets])
        activity = program.activity(z)[rows]
        return Expansion(
            z[columns],
            self.gradient[columns],
            hessian,
            self._kinks.on(columns),
            program.lower[land.uncounted],
            program.upper[land.uncounted],
            program.row_block(rows, columns),
            program.row_lower[rows] - activity,
            program.row_upper[rows] - activity,
            self._stake,
        )

    def _quadratic(self, part: Callable[[Hessian], Floats]) -> Floats:
        """A part of the cost's matrix plus the caps', each times its multiplier."""
        return np.sum([weight * part(matrix) for weight, matrix in self._hessians], axis=0)

    def _residuals(self, features: Features) -> Floats:
        step = (self._centre.z - self._land.origin)[self._moved]
        return features.at_origin + step @ features.on(self._moved)

    def _losses(self, is_for_moves: bool) -> list[_Term]:
        terms = []
        for loss, features in zip(self._land.structure.losses, self._land.losses, strict=True):
            r, curve = self._residuals(features), loss.curve
            curving = curve.curvature(r)
            # A narrow Huber loss is nearly a kink: a move leaves few residuals on its bend there.
            if is_for_moves and isinstance(curve, Huber):
                above = curve.envelope(r)
                curving = above if curving.sum() < _BENT * above.sum() else curving
            slopes, curvatures = loss.weights * curve.slope(r), loss.weights * curving
            terms.append(_Term(features, slopes, curvatures, partial(curve.centred, r)))
        return terms

    def _rounded_hinges(self, random: Random) -> list[_Term]:
        """Softplus suits a tail of few residuals. Where both signs abound, the parabola that lies
        above a rounded hinge, as in reweighted least squares, is the better guide on a long walk.
        """
        terms, land, moved = [], self._land, len(self._moved)
        factors = np.append(1.0, self._multipliers[: land.sides.budgets])
        for features, weights in zip(land.hinges, land.hinge_weights, strict=True):
            r, weight = self._residuals(features), factors @ weights
            from_above = random.random() < 1 - 2.5 * abs(np.mean(r > 0) - 0.5)
            least, most = _WIDE if from_above else _NARROW
            crowd = min(len(r), _TAIL * (1 + int(np.count_nonzero(r > 0))))
            spread = least * (most / least) ** random.random() * np.sqrt(crowd * (1 + moved))
            near = min(moved + int(spread), len(r) - 1)
            width = np.partition(np.abs(r), near)[near] / 2 or np.abs(r).max() or 1.0
            if from_above:
                reach = np.hypot(r, width)
                slope, curvature = (1 + r / reach) / 2, 1 / (2 * reach)
            else:
                slope = expit(r / width)
                curvature = slope * (1 - slope) / width
            terms.append(_Term(features, weight * slope, weight * curvature, lambda rows: rows))
        return terms

    def _promise(self) -> Floats:
        land, centre = self._land, self._centre
        rules, z = land.rules, centre.z
        lower, upper = rules.bounds(centre.support, land.program.lower, land.program.upper)
        free = np.flatnonzero((lower < z) & (z < upper))
        diagonal = self._quadratic(lambda matrix: matrix.diagonal)
        cross = self._quadratic(lambda matrix: matrix.rows(free))
        for term in self._terms:
            diagonal = diagonal + term.features.squares_times(term.curvatures)
            cross += term.features.times(term.centred(term.features.on(free)) * term.curvatures)
        local = Local(z, free, self.gradient, diagonal, cross, self._kinks)
        return likely_gains(land, local, self._stake)
