"""FAST-LTS (Rousseeuw and Van Driessen, "Computing LTS Regression for Large Data Sets").

Exact fits to a few random rows get two concentration steps each on a sample, and the best go on
with all rows. This departs in taking one sample, in adding starts that trim by leverage, and in
ending with exchanges of rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cvxcard.search.rows.shifts import Shifts
from cvxcard.utilities.arrays import Bools, Floats

_MISS = 1e-6  # the accepted chance that no start is free of outliers
_FEWEST_STARTS, _MOST_STARTS = 60, 3000  # even clean starts differ; and rare ones are hopeless
_SAMPLE, _SAMPLE_FOR_A_COLUMN = 300, 10  # rows, enough to tell a good start from a bad one
_FIRST_STEPS, _FINALISTS = 2, 10  # two steps show which starts are promising
_MOST_STEPS = 100  # they end far sooner, unless rounding makes them cycle
_BATCH_ENTRIES = 2_000_000  # of starts x rows x columns, between two looks at the clock
_START_WORK = 3e9  # multiplications for all starts: about half a second
_PRODUCTS_FOR_A_UNIT = 6000  # of work
_RIDGE = 1e-13  # of each column's curvature, so that a singular fit still has a solution
_EXCHANGED = 10  # rows on either side of the cut, among which an exchange is sought


class Trimming:
    """Each fit trims up to `most` rows, and only those whose squares exceed their prices."""

    def __init__(self, shifts: Shifts, most: int, prices: Floats, sides: Floats) -> None:
        """`sides` is 2 x rows: the least and the most residual that a shift can take up."""
        self.work = 0.0
        self.shifts, self.most, self.prices, self.sides = shifts, most, prices, sides
        curvature = (
            np.einsum("ij,ij->j", shifts.matrix, shifts.matrix) + shifts.quadratic.diagonal()
        )
        self._quadratic = shifts.quadratic + np.diag(_RIDGE * np.where(curvature > 0, curvature, 1))

    def sample(self, rng: np.random.Generator) -> Trimming:
        shifts, (height, width) = self.shifts, self.shifts.matrix.shape
        rows = rng.permutation(height)[: max(_SAMPLE, _SAMPLE_FOR_A_COLUMN * width)]
        share = len(rows) / height
        part = shifts._replace(
            matrix=shifts.matrix[rows],
            offset=shifts.offset[rows],
            quadratic=share * shifts.quadratic,
            linear=share * shifts.linear,
        )
        return Trimming(part, math.ceil(share * self.most), self.prices[rows], self.sides[:, rows])

    def elemental(self, count: int, rng: np.random.Generator) -> Floats:
        """Fits to as many random rows as there are columns."""
        height, width = self.shifts.matrix.shape
        rows = np.argpartition(rng.random((count, height)), width - 1)[:, :width]
        return self._solved(self.shifts.matrix[rows], self.shifts.offset[rows], width / height)

    def by_leverage(self) -> Floats:
        """The plain fit; and fits to the half of the rows that lie nearest the medians."""
        data = np.column_stack([self.shifts.matrix, self.shifts.offset])
        distance = np.abs(data - np.median(data, axis=0))
        spread = np.median(distance, axis=0)
        distance /= np.where(spread > 0, spread, np.inf)
        scores = np.array([0 * distance[:, 0], distance.max(axis=1), distance.sum(axis=1)])
        return self.fitted(scores > np.median(scores, axis=1, keepdims=True))

    def trimmed(self, fits: Floats) -> tuple[Bools, Floats]:
        """For each fit, the best rows to trim, and its cost then."""
        shifts = self.shifts
        residuals = fits @ shifts.matrix.T + shifts.offset
        squares = residuals**2 / 2
        gains = squares - (residuals - np.clip(residuals, *self.sides)) ** 2 / 2 - self.prices
        cut = gains > 0
        if (staying := gains.shape[1] - self.most) > 0:
            np.put_along_axis(cut, np.argpartition(gains, staying - 1)[:, :staying], False, axis=1)
        own = np.einsum("ij,ij->i", fits @ shifts.quadratic / 2 + shifts.linear, fits)
        return cut, (squares - np.where(cut, gains, 0.0)).sum(axis=1) + own

    def fitted(self, cuts: Bools) -> Floats:
        kept = ~cuts
        return self._solved(self.shifts.matrix * kept[:, :, None], self.shifts.offset * kept, 1.0)

    def exchanged(self, fit: Floats) -> Floats:
        """The fit after the best exchange of a kept row for a trimmed one, by its exact effect."""
        (cut,), _ = self.trimmed(fit[None])
        matrix, residuals = self.shifts.matrix, self.shifts.matrix @ fit + self.shifts.offset
        order = np.argsort(np.abs(residuals))
        inside, outside = order[~cut[order]][-_EXCHANGED:], order[cut[order]][:_EXCHANGED]
        if not (len(inside) and len(outside)):
            return fit
        near, kept = matrix[np.append(inside, outside)], matrix[~cut]
        hat = near @ np.linalg.solve(kept.T @ kept + self._quadratic, near.T)
        count, leaving, entering = len(inside), residuals[inside, None], residuals[outside]
        less, more = 1 - hat.diagonal()[:count, None], 1 + hat.diagonal()[count:]
        cross = hat[:count, count:]
        change = entering**2 * less - leaving**2 * more + 2 * leaving * entering * cross
        change /= np.maximum(less * more + cross**2, _RIDGE)
        i, j = np.unravel_index(np.argmin(change), change.shape)
        cut[inside[i]], cut[outside[j]] = True, False
        return self.fitted(cut[None])[0]

    def _solved(self, matrices: Floats, offsets: Floats, share: float) -> Floats:
        self.work += matrices.size * matrices.shape[2] / _PRODUCTS_FOR_A_UNIT
        turned = matrices.transpose(0, 2, 1)
        slopes = turned @ offsets[:, :, None] + share * self.shifts.linear[:, None]
        fits = np.linalg.solve(turned @ matrices + share * self._quadratic, -slopes)
        return np.asarray(fits[:, :, 0], float)


def concentrated(
    trimming: Trimming, fits: Floats, steps: int, check_time: Callable[[], None]
) -> tuple[Floats, Floats]:
    """The fits after up to `steps` steps of trimming and fitting again, and their costs."""
    fits, costs = fits.copy(), np.zeros(len(fits))
    size = max(1, _BATCH_ENTRIES // trimming.shifts.matrix.size)
    for first in range(0, len(fits), size):
        moving = np.arange(first, min(first + size, len(fits)))
        cuts, costs[moving] = trimming.trimmed(fits[moving])
        for _ in range(steps):
            check_time()
            new = trimming.fitted(cuts)
            new_cuts, new_costs = trimming.trimmed(new)
            better = new_costs <= costs[moving]
            fits[moving[better]], costs[moving[better]] = new[better], new_costs[better]
            goes_on = better & (new_cuts != cuts).any(axis=1)
            moving, cuts = moving[goes_on], new_cuts[goes_on]
            if not len(moving):
                break
    return fits, costs


def best_fit(
    trimming: Trimming, effort: float, rng: np.random.Generator, check_time: Callable[[], None]
) -> Floats:
    sample = trimming.sample(rng)
    height, width = sample.shifts.matrix.shape
    clean = (1 - min(sample.most / height, 0.5)) ** width
    needed = math.log(_MISS) / math.log1p(-clean) if clean < 1 else 0
    affordable = min(_MOST_STARTS, _START_WORK / (height * width**2 * (_FIRST_STEPS + 1)))
    count = math.ceil(effort * max(min(needed, affordable), _FEWEST_STARTS))
    starts = np.vstack([sample.by_leverage(), sample.elemental(count, rng)])
    fits, costs = concentrated(sample, starts, _FIRST_STEPS, check_time)
    trimming.work += sample.work
    finalists = fits[np.unique(costs, return_index=True)[1][: math.ceil(effort * _FINALISTS)]]
    fits, costs = concentrated(trimming, finalists, _MOST_STEPS, check_time)
    fit, cost = fits[np.argmin(costs)], costs.min()
    for _ in range(_MOST_STEPS):
        fits, costs = concentrated(trimming, trimming.exchanged(fit)[None], _MOST_STEPS, check_time)
        if not costs[0] < cost:
            break
        fit, cost = fits[0], costs[0]
    return fit
