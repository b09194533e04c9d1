"""The core of a large support: the rest of it is eliminated by a Schur complement."""

from __future__ import annotations

from random import Random

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cvxcard.model.kinks import PricedKinks
from cvxcard.model.program import Program
from cvxcard.running.run import Run, Unsuited
from cvxcard.search.cores.core import Core, Expansion, most_promising
from cvxcard.search.cores.engine import Fit
from cvxcard.utilities.arrays import Floats, Ints

_INSIDE, _OUTSIDE = 150, 450  # columns of a core, from the support and from outside it
_SCREENED = 3  # times as many outside columns get their exact gain computed
_STIFFNESS = 1e6  # of a binding row, against the curvature of its columns
_RIDGE = 1e-10  # of the diagonal
_NOISE = 0.3  # on the logarithm of each estimate, so that cores differ


def core_around(run: Run, centre: Fit, random: Random) -> tuple[Core, float]:
    """The core, and the work that it took."""
    program, rules, z = run.model.program, run.model.rules, centre.z
    lower, upper = rules.bounds(centre.support, program.lower, program.upper)
    free, awake = np.flatnonzero((lower < z) & (z < upper)), centre.support != 0
    reduced, diagonal = (
        program.gradient(z) - program.pull(centre.multipliers),
        program.hessian.diagonal,
    )
    noise = np.exp(np.random.default_rng(random.getrandbits(32)).normal(0, _NOISE, rules.size))
    curvature = _Curvature(program, centre.multipliers != 0)
    zoom = max(
        1.0, np.sqrt(len(free) / (4 * _INSIDE))
    )  # a larger factorisation must serve more moves

    rest, slope = np.clip(z[rules.columns], rules.low[0], rules.high[0]), reduced[rules.columns]
    pull = np.maximum(
        -slope * (rules.high.max(axis=0) > rest), slope * (rules.low.min(axis=0) < rest)
    )
    rough = np.where(awake, -np.inf, pull**2 / diagonal[rules.columns] * noise)
    screened = most_promising(
        rules, rough, min(int(_SCREENED * _OUTSIDE * zoom), int((~awake).sum()))
    )
    columns = np.append(free, rules.columns[screened])
    root = _cholesky(curvature.block(free, free))
    inverse = lapack.dtrtri(root, lower=1)[0] if len(free) else root
    effect = inverse @ curvature.block(free, rules.columns[screened])
    left = curvature.diagonal[columns[len(free) :]] - np.einsum("ij,ij->j", effect, effect)
    gains = np.full(rules.size, -np.inf)
    gains[screened] = pull[screened] ** 2 / np.maximum(left, 1e-9 * diagonal[columns[len(free) :]])
    stiffness = diagonal.copy()
    stiffness[free] = 1 / np.einsum("ij,ij->j", inverse, inverse)
    losses = stiffness[rules.columns] * (z[rules.columns] - rest) ** 2 / 2

    weakest = np.where(awake, -losses * noise, -np.inf)
    slots = np.union1d(
        most_promising(rules, weakest, min(int(_INSIDE * zoom), int(awake.sum()))),
        most_promising(rules, gains * noise, min(int(_OUTSIDE * zoom), len(screened))),
    )
    core = rules.columns[slots]
    outside = np.setdiff1d(free, core)
    hessian = curvature.block(core, core)
    if len(outside):
        root = _cholesky(curvature.block(outside, outside))
        effect = solve_triangular(
            root, curvature.block(outside, core), lower=True, check_finite=False
        )
        hessian -= effect.T @ effect
    stake = np.median(losses[awake]) if awake.any() else gains.max() / 2
    none, kinks = np.zeros(0), PricedKinks(*np.zeros((2, 0, len(core))))
    expansion = Expansion(
        z[core], reduced[core], hessian, kinks, none, none, np.zeros((0, len(core))), none, none,
        float(stake) or 1 / program.scaling.cost,
    )  # fmt: skip
    work = (
        1e4
        + rules.size / 2
        + len(free) * len(columns) * (0.03 + len(free) / 2e4)
        + len(core) ** 2 / 30
    )
    return Core(rules, centre.support, slots, expansion, run.check_time), work


class _Curvature:
    """Q, with a stiff spring for each row that binds."""

    def __init__(self, program: Program, binding: np.ndarray) -> None:
        self._hessian = hessian = program.hessian
        binding = np.flatnonzero(binding | (program.row_lower == program.row_upper))
        rows = program.row_block(binding, np.arange(program.size))
        lengths = (rows**2 / np.where(hessian.diagonal > 0, hessian.diagonal, np.inf)).max(
            axis=1, initial=0.0
        )
        self._springs = rows * np.sqrt(_STIFFNESS / np.where(lengths > 0, lengths, 1.0))[:, None]
        self.diagonal = hessian.diagonal + (self._springs**2).sum(axis=0)

    def block(self, rows: Ints, columns: Ints) -> Floats:
        block = self._hessian.between(rows, columns)
        if len(self._springs):
            block += self._springs[:, rows].T @ self._springs[:, columns]
        return block


def _cholesky(matrix: Floats) -> Floats:
    diagonal = np.einsum("ii->i", matrix)
    diagonal += _RIDGE * diagonal + 1e-300
    root, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1) if len(matrix) else (matrix, 0)
    if failed:
        raise Unsuited("the cost is not definite on the support")
    return root
