"""Eleven sets known only by `project`: each plain, with a linear row, and with `card`.

python examples/benchmarks/sets.py [SEEDS] [NAME]...

The optimum comes from enumeration or a closed form. Time is in convex solves: the seconds that
CVXPY takes for the same model without the set and the limit.
"""

import itertools
import sys
import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq, linear_sum_assignment

import cvxcard
from cvxcard import card, sets, within

VARIANTS = ("plain", "row", "card")


class Case(NamedTuple):
    cost: cp.Expression
    convex: list
    others: list
    optimum: float


def known_by(project):
    return type("Own", (sets.Set,), {"convex": False, "project": lambda _, x: project(x)})()


def subsets(n, k):
    return np.array([np.isin(range(n), chosen) for chosen in itertools.combinations(range(n), k)])


def fit(rng, truth):
    """Noisy least squares with correlated columns."""
    matrix = rng.normal(size=(truth.size + 3, truth.size)) + 0.7 * rng.normal(
        size=(truth.size + 3, 1)
    )
    return matrix, matrix @ truth.ravel() + 1.5 * rng.normal(size=len(matrix))


def finite(rng, variant, points, project, counted, limit):
    """A set that is the list `points`. The limit is on the entries `counted`."""
    x, flat = cp.Variable(points.shape[1:]), points.reshape(len(points), -1)
    matrix, goal = fit(rng, rng.uniform(flat.min(), flat.max(), x.size))
    convex, others, entries = [], [within(x, known_by(project))], x.flatten(order="C")
    if variant == "row":
        weights = rng.integers(1, 30, x.size)
        level = weights @ rng.choice(flat)
        convex, flat = [weights @ entries == level], flat[flat @ weights == level]
    elif variant == "card":
        others.append(card(entries[counted]) <= limit)
        flat = flat[np.count_nonzero(flat[:, counted], axis=1) <= limit]
    optimum = np.min(np.sum((flat @ matrix.T - goal) ** 2, axis=1))
    return Case(cp.sum_squares(matrix @ entries - goal), convex, others, optimum)


def lots(rng, variant):
    points = np.array(list(itertools.product(0.5 * np.arange(5), repeat=7)))
    return finite(
        rng, variant, points, lambda x: np.clip(np.round(2 * x) / 2, 0, 2), np.arange(7), 3
    )


def choose(rng, variant):
    def project(x):
        return 1.0 * (np.argsort(np.argsort(-x)) < 5)

    return finite(rng, variant, 1.0 * subsets(14, 5), project, np.arange(9), 2)


def permutation(rng, variant):
    def project(x):
        return np.eye(6)[linear_sum_assignment(-x)[1]]

    points = np.eye(6)[list(itertools.permutations(range(6)))]
    return finite(rng, variant, points, project, np.flatnonzero(1 - np.eye(6)), 4)


def patterned(rng, variant, patterns, limit, project=None):
    """A set in which the nonzeros follow one of some patterns."""
    n = patterns.shape[1]
    x, (matrix, goal) = cp.Variable(n), fit(rng, rng.normal(size=n))
    project = project or (lambda x: x * patterns[np.argmax(patterns @ x**2)])
    convex, others, row = [], [within(x, known_by(project))], rng.uniform(0.5, 1.5, n)
    supports = {tuple(np.flatnonzero(pattern)) for pattern in patterns}
    if variant == "row":
        convex = [row @ x == 2]
    elif variant == "card":
        others.append(card(x) <= limit)
        supports = {part for whole in supports for part in itertools.combinations(whole, limit)}
    values = []
    for support in map(list, supports):
        columns, rest = matrix[:, support], goal
        if variant == "row":
            rest = goal - columns @ (2 * row[support] / np.sum(row[support] ** 2))
            columns = columns @ null_space(row[None, support])
        values.append(np.sum((columns @ np.linalg.lstsq(columns, rest, rcond=None)[0] - rest) ** 2))
    return Case(cp.sum_squares(matrix @ x - goal), convex, others, min(values))


def in_blocks(rng, variant, blocks, width, kept, limit):
    def project(x):
        ranks = np.argsort(np.argsort(-np.abs(x.reshape(blocks, width))))
        return x * (ranks < kept).ravel()

    patterns = [np.concatenate(p) for p in itertools.product(subsets(width, kept), repeat=blocks)]
    return patterned(rng, variant, np.array(patterns), limit, project)


def two_of_four(rng, variant):
    return in_blocks(rng, variant, 4, 4, 2, 4)


def complementary(rng, variant):
    return in_blocks(rng, variant, 8, 2, 1, 4)


def window(rng, variant):
    return patterned(rng, variant, np.tri(20, 24, 4) - np.tri(20, 24, -1), 3)


def spacing(rng, variant):
    """At most four nonzeros, at least three places apart."""
    patterns = [p for p in subsets(18, 4) if np.diff(np.flatnonzero(p)).min() >= 3]
    return patterned(rng, variant, 1.0 * np.array(patterns), 3)


def tree(rng, variant):
    """Six nodes of a binary tree, each with its parent."""
    parent = np.maximum(np.arange(15) - 1, 0) // 2
    patterns = subsets(15, 6)
    return patterned(rng, variant, 1.0 * patterns[np.all(patterns <= patterns[:, parent], 1)], 3)


def on_sphere(matrix, goal, radius):
    """The least |matrix x - goal|^2 with |x| = radius, from the secular equation."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    gaps, pull = values - values[0], vectors.T @ matrix.T @ goal
    shift = brentq(lambda s: np.linalg.norm(pull / (gaps + s)) - radius, 1e-12, 1e9, xtol=1e-14)
    return np.sum((matrix @ vectors @ (pull / (gaps + shift)) - goal) ** 2)


def sphere(rng, variant):
    x, (matrix, goal), radius = cp.Variable(10), fit(rng, rng.normal(size=10)), rng.uniform(1, 6)
    own = known_by(lambda x: radius * x / np.linalg.norm(x) if x.any() else radius * np.eye(10)[0])
    convex, others, optimum = [], [within(x, own)], on_sphere(matrix, goal, radius)
    if variant == "row":
        row = rng.uniform(0.5, 1.5, 10)
        foot, convex = row / (row @ row), [row @ x == 1]
        across = np.sqrt(radius**2 - foot @ foot)
        optimum = on_sphere(matrix @ null_space(row[None]), goal - matrix @ foot, across)
    elif variant == "card":
        others.append(card(x) <= 3)
        optimum = min(on_sphere(matrix[:, support], goal, radius) for support in subsets(10, 3))
    return Case(cp.sum_squares(matrix @ x - goal), convex, others, optimum)


def on_matrices(rng, variant, shape, project, matrix, least):
    """|matrix X - goal|^2. One equation holds for each column, and the limit is on X's rows."""
    x, goal = cp.Variable(shape), 2 * rng.normal(size=(len(matrix), shape[1]))
    convex, others, optimum = [], [within(x, known_by(project))], least(matrix, goal)
    if variant == "row":
        row = rng.uniform(0.5, 1.5, shape[0])
        convex, optimum = [row @ x == 0], least(matrix @ null_space(row[None]), goal)
    elif variant == "card":
        others.append(card(x, groups=np.indices(shape)[0]) <= 4)
        optimum = min(least(matrix[:, rows], goal) for rows in subsets(shape[0], 4))
    return Case(cp.sum_squares(matrix @ x - goal), convex, others, optimum)


def rank(rng, variant):
    """Reduced-rank regression."""

    def project(x):
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return left[:, :2] * values[:2] @ right[:2]

    def least(matrix, goal):
        fitted = matrix @ np.linalg.lstsq(matrix, goal, rcond=None)[0]
        return np.sum((project(fitted) - goal) ** 2)

    return on_matrices(rng, variant, (7, 5), project, fit(rng, np.zeros(7))[0], least)


def orthogonal(rng, variant):
    """The Procrustes problem."""

    def project(x):
        left, _, right = np.linalg.svd(x, full_matrices=False)
        return left @ right

    def least(matrix, goal):
        return np.sum((matrix @ project(matrix.T @ goal) - goal) ** 2)

    matrix = np.linalg.qr(rng.normal(size=(10, 7)))[0]
    return on_matrices(rng, variant, (7, 3), project, matrix, least)


FAMILIES = (
    *(lots, choose, permutation, rank, sphere, orthogonal),
    *(two_of_four, window, spacing, tree, complementary),
)


def measure(family, variant, seed):
    """The excess over the optimum, and the time in convex solves."""
    case = family(np.random.default_rng(seed), variant)
    started = time.process_time()
    cp.Problem(cp.Minimize(case.cost), case.convex).solve(solver=cp.CLARABEL)
    between = time.process_time()
    value = cvxcard.solve(cp.Problem(cp.Minimize(case.cost), case.convex + case.others)).value
    return value / case.optimum - 1, (time.process_time() - between) / (between - started)


def main(seeds=5, *names):
    measure(window, "card", 0)  # loading the kernels is not timed
    print(f"{'':14}" + "".join(f"{variant:>10}{'solves':>8}" for variant in VARIANTS))
    runs = []
    for family in (f for f in FAMILIES if f.__name__ in names or not names):
        print(f"{family.__name__:14}", end="")
        for variant in VARIANTS:
            runs += [measure(family, variant, seed) for seed in range(int(seeds))]
            excess, solves = np.transpose(runs[-int(seeds) :])
            print(f"{np.sum(abs(excess) < 1e-4):8}/{seeds}{np.median(solves):8.0f}", end="")
        print(flush=True)
    excess, solves = np.transpose(runs)
    print(
        f"{np.mean(abs(excess) < 1e-4):.1%} of {len(runs)} runs reach the optimum, "
        f"in a median of {np.median(solves):.0f} convex solves."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
