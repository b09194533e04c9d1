"""Seeded models whose entries depend on each other, each with its optimum by enumeration."""

import cvxpy as cp
import numpy as np
from enumerating import best_choice
from reference import COSTS, convex_part

from cvxcard import card, zero_or_at_least

_FAR = 3.0  # no entry of `convex_part` is larger


def _family(rng, n):
    """Pairs of a child and an earlier parent."""
    children = rng.integers(1, n, n - 1)
    return children, rng.integers(0, children)


def parents(rng, x, k):
    children, elders = _family(rng, x.size)
    if rng.random() < 0.5:
        rules = [card(x[children], axis=()) <= card(x[elders], axis=())]
    else:
        rules = [card(x[p]) >= card(x[c]) for c, p in zip(children, elders, strict=True)]
    return [*rules, card(x) <= k], lambda on: [on[children] <= on[elders], cp.sum(on) <= k]


def either_parent(rng, x, k):
    rules = [card(x[3]) <= card(x[:2]), card(x[4]) <= card(x[1:3], groups=[0, 0]), card(x) <= k]
    return rules, lambda on: [on[3] <= on[0] + on[1], on[4] <= on[1] + on[2], cp.sum(on) <= k]


def both_or_neither(rng, x, k):
    rules = [card(x[0]) == card(x[1]), card(x[2]) == card(x[4]), card(x) <= k]
    return rules, lambda on: [on[0] == on[1], on[2] == on[4], cp.sum(on) <= k]


def spacing(rng, x, k):
    rules = [card(x[:-1], axis=()) + card(x[1:], axis=()) <= 1, card(x) <= k]
    return rules, lambda on: [on[:-1] + on[1:] <= 1, cp.sum(on) <= k]


def equalities(rng, x, k):
    ties = [x[0] == x[1], x[2] + x[3] == 2 * x[4]]
    return [*ties, card(x) <= k + 1], lambda on: [*ties, cp.sum(on) <= k + 1]


def _by_booleans(x, logic):
    own = cp.Variable(x.size, boolean=True)
    return [cp.abs(x) <= _FAR * own, *logic(own)], logic


def boolean_parents(rng, x, k):
    (children, elders), exactly = _family(rng, x.size), rng.random() < 0.5

    def logic(on):
        return [on[children] <= on[elders], cp.sum(on) == k if exactly else cp.sum(on) <= k]

    return _by_booleans(x, logic)


def boolean_product(rng, x, k):
    def logic(on):
        return [on[2] <= on[0], on[2] <= on[1], on[2] >= on[0] + on[1] - 1, cp.sum(on) <= k]

    return _by_booleans(x, logic)


def separate_product(rng, x, k):
    """The products are variables of their own, and count against the limit."""
    own, both = cp.Variable(x.size, boolean=True), cp.Variable(2, boolean=bool(rng.integers(2)))
    left, right = own[:2], own[2:4]
    rules = [both >= 0, both <= left, both <= right, both >= left + right - 1]
    rules += [cp.abs(x) <= _FAR * own, cp.sum(own) + cp.sum(both) <= k + 1]
    return rules, lambda on: [cp.sum(on) + cp.sum(cp.pos(on[:2] + on[2:4] - 1)) <= k + 1]


def share(rng, x, k):
    size = rng.uniform(0.15, 0.4) * cp.sum(x) if rng.random() < 0.6 else 0.3 + x[0] - x[1]
    rules = [x >= 0, zero_or_at_least(x, size), card(x) <= k + 1]
    return rules, lambda on: [x >= 0, x >= size - 20 * (1 - on), cp.sum(on) <= k + 1]


LINKS = (
    *(parents, either_parent, both_or_neither, spacing, equalities),
    *(boolean_parents, boolean_product, separate_product, share),
)


def linked(kind, seed, n=5, cost_kind=None):
    """A problem with links of this kind, and a function that gives its optimum."""
    rng = np.random.default_rng(seed)
    x, cost, constraints, _ = convex_part(rng, n, cost_kind or COSTS[seed % len(COSTS)])
    rules, logic = kind(rng, x, int(rng.integers(2, n // 2 + 2)))

    def fixed(on):
        return cost, [*constraints, cp.abs(x) <= _FAR * on, *logic(on)]

    return cp.Problem(cp.Minimize(cost), constraints + rules), lambda: best_choice(fixed, n)
