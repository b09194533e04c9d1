"""Big-M models as people write them, against every choice of their booleans."""

import cvxpy as cp
import numpy as np
import pytest
from enumerating import assert_optimal, best_choice

import cvxcard
from cvxcard import card
from cvxcard.bridge.parse import Parser

N = 4
LABELS, HELD = np.array([0, 0, 1, 2]), np.array([0.3, 0.0, -0.2, 0.5])
CAPS, FEES = np.array([0.6, 2.0, 0.0, 1.1]), np.array([0.1, 0.25, 0.2, 0.15])


def box(x, on, m=0.9):
    return [x <= m * on, x >= -m * on]


def sized(x, on):
    return [x >= 0.3 * on, x <= on]


def long_and_short(x, long, short):
    return [x <= long - 0.2 * short, x >= 0.4 * long - 0.7 * short, long + short <= 1]


def on_and_up(x, on, up):
    return [up <= on, x >= 0.3 * up - (on - up), x <= up - 0.3 * (on - up)]


def as_in_skfolio(x, long, short):
    thresholds = [x >= 0.4 * long - 1e3 * (1 - long), x <= -0.2 * short + 1e3 * (1 - short)]
    return [x <= long, x >= -short, long + short <= 1, *thresholds]


# Each takes x and its boolean vectors, and gives the constraints, or a price and them.
RECOGNISED = {
    "limit": lambda x, on: [*box(x, on), cp.sum(on) <= 2],
    "abs": lambda x, on: [cp.abs(2 * x) <= cp.multiply(CAPS, on), cp.sum(on) <= 2.5],
    "scaled": lambda x, on: [1e3 * x - 700 * on <= 0, cp.NonNeg(x + on), cp.mean(on) <= 0.5],
    "entry by entry": lambda x, on: [
        *(c for i in range(N) for c in box(x[i], on[i])),
        sum(on) <= 1,
    ],
    "one side": lambda x, on: [x <= 2 * on, cp.sum(on) <= 1],
    "dead band": lambda x, on: [cp.abs(x) <= 0.2 + on, cp.sum(on) <= 1],
    "inverted": lambda x, off: [*box(x - HELD, 1 - off), cp.sum(off) >= 2],
    "trades": lambda x, on, moved: [*box(x, on), *box(x - HELD, moved), cp.sum(on + moved) <= 4],
    "jumps": lambda x, on: [*box(cp.diff(x), on[1:]), cp.sum(on) <= 1],
    "groups": lambda x, on: [*box(x, on[LABELS]), cp.sum(on) <= 1],
    "group sum": lambda x, on: [x >= 0, np.eye(N)[LABELS].T @ x <= on, FEES @ on <= 0.3],
    "norm": lambda x, on: [cp.norm(x[:2]) <= on[0], cp.norm1(x[2:]) <= on[1] / 2, cp.sum(on) <= 1],
    "prices": lambda x, on: (FEES @ on, box(x, on)),
    "rewards": lambda x, on: (-FEES @ on + 1, sized(x, on)),
    "exactly": lambda x, on: [*sized(x, on), cp.sum(on) == 3],
    "padded": lambda x, on: [x >= 0, x <= on, cp.sum(on) == 3],
    "padded range": lambda x, on: [x >= 0, x <= on, cp.sum(on) >= 3, 2 * cp.sum(on) <= 7],
    "logic": lambda x, on: [*sized(x, on), on[0] <= on[1], on[2] + on[3] == 1],
    "fixed": lambda x, on: (FEES @ on, [*sized(x, on), on[0] == 1, on[1] <= 0, cp.sum(on) <= 2]),
    "levels": lambda x, on: [x == cp.multiply(CAPS - 1, on), cp.sum(on) <= 2],
    "budget": lambda x, on: [*box(x, on), cp.norm1(x) + FEES @ on <= 1],
    "spent": lambda x, on: [*sized(x, on), cp.sum(x) + FEES @ on == 1],
    "two signs": lambda x, a, b: [*long_and_short(x, a, b), cp.sum(a + b) <= 2],
    "by sign": lambda x, a, b: (FEES @ b, [*long_and_short(x, a, b), cp.sum(a) == 1]),
    "on and up": lambda x, on, up: [*on_and_up(x, on, up), cp.sum(on) == 3],
    "skfolio": lambda x, a, b: [*as_in_skfolio(x, a, b), cp.sum(a + b) <= 2],
    "implied": lambda x, on: [*box(x, on), on[0] <= on[1], cp.sum(on) <= 2],
    "two quotas": lambda x, on: [*box(x, on), cp.sum(on) == 2, cp.sum(on[:3]) <= 1],
}
# Here a boolean is worth having on beside a zero, or is more than a switch.
KEPT = {
    "rewarded": lambda x, on: (-FEES @ on, [*box(x, on), cp.sum(on) <= 2]),
    "one-sided parent": lambda x, on: [x <= on, on[0] <= on[1], cp.sum(on) <= 2],
    "counted parent": lambda x, on: [*box(x, on), *box(x[::-1], on), on[0] <= on[1]],
    "burnt": lambda x, on: [*box(x, on), cp.sum(x) + FEES @ on == 1],
    "either": lambda x, on: [*box(x[:2], on[:2]), *box(x[2:], 1 - on[:2])],
    "all or none": lambda x, on: [*sized(x, on[LABELS]), cp.sum(on) <= 2],
    "in an atom": lambda x, on: (cp.abs(cp.sum(on) - 1.5), box(x, on)),
    "both signs": lambda x, a, b: [*long_and_short(x, a, b)[:2], cp.sum(a + b) <= 3],
}


def model(form, seed, linear=False):
    """How many boolean vectors the form takes, and a function from them to the model."""
    rng, x = np.random.default_rng(seed), cp.Variable(N, name="x")
    error = (np.eye(N) + 0.3 * rng.normal(size=(N, N))) @ x - rng.normal(0.2, 0.7, N)

    def build(*booleans):
        made = form(x, *booleans)
        price, constraints = made if isinstance(made, tuple) else (0, made)
        return (cp.norm1(error) if linear else cp.sum_squares(error)) + price, constraints

    return form.__code__.co_argcount - 1, build


def check(form, seed, recognised, linear=False, **options):
    count, build = model(form, seed, linear)
    best = best_choice(lambda on: build(*(on[k * N : k * N + N] for k in range(count))), count * N)
    booleans = [cp.Variable(N, boolean=True) for _ in range(count)]
    cost, constraints = build(*booleans)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert Parser(problem).parse().model.integer.any() != recognised
    result = cvxcard.solve(problem, **options)
    assert_optimal(result, best, proven=not options)
    if np.isfinite(best):
        assert all(
            set(on.value.round(9)) <= {0, 1} and (result[on] == on.value).all() for on in booleans
        )
        assert max(np.max(c.residual) for c in constraints) < 1e-6
        assert cost.value == pytest.approx(result.value)


@pytest.mark.parametrize("name", RECOGNISED)
def test_recognised(name):
    seed = list(RECOGNISED).index(name)
    check(RECOGNISED[name], seed, True, **({"algorithm": "auto"} if seed % 2 else {}))


@pytest.mark.parametrize("name", KEPT)
def test_a_boolean_with_another_part_stays(name):
    check(KEPT[name], list(KEPT).index(name), False, linear=True)


@pytest.mark.parametrize("name", ["limit", "on and up", "skfolio"])
def test_the_rules_are_those_that_card_gives(name):
    count, build = model(RECOGNISED[name], 0)
    cost, constraints = build(*(cp.Variable(N, boolean=True) for _ in range(count)))
    parsed = Parser(cp.Problem(cp.Minimize(cost), constraints)).parse().model
    rules = parsed.rules
    assert (parsed.program.rows.shape, len(rules.prices), len(rules.most)) == ((0, N), N, 1)
    assert not rules.entries.side.any()


def test_a_priced_norm_is_not_squared():
    x, on = cp.Variable(2), cp.Variable(2, boolean=True)
    cost = cp.norm(x - np.array([3.0, 4.0])) + 2.5 * cp.sum(on)
    assert cp.Problem(cp.Minimize(cost), box(x, on, 9)).solve(method="card") == pytest.approx(5)


def test_only_the_other_boolean_stays():
    x, on, extra = cp.Variable(3), cp.Variable(3, boolean=True), cp.Variable(2, boolean=True)
    gain = np.array([1.0, 2, 3]) @ x + np.array([1.0, 2]) @ extra
    constraints = [
        *box(x, on, 1),
        cp.sum(on) <= 2,
        cp.sum(x) + cp.sum(extra) <= 3,
        card(x[1:]) <= 1,
    ]
    problem = cp.Problem(cp.Maximize(gain), constraints)
    assert Parser(problem).parse().model.integer.sum() == 2
    assert problem.solve(method="card") == pytest.approx(6)


def test_a_proof_by_default_and_a_search_on_request():
    rng, x, on = np.random.default_rng(0), cp.Variable(30), cp.Variable(30, boolean=True)
    cost = cp.Minimize(cp.sum_squares(rng.normal(size=(60, 30)) @ x - rng.normal(size=60)))
    problem = cp.Problem(cost, [*box(x, on, 5), cp.sum(on) <= 6])
    searched, proven = (
        cvxcard.solve(problem, algorithm="auto", solver="SCIPY"),
        cvxcard.solve(problem),
    )
    assert (searched.algorithm, proven.status, proven.algorithm) == ("auto", "optimal", "exact")
    with_card = cvxcard.solve(cp.Problem(cost, [cp.abs(x) <= 5, card(x) <= 6]))
    assert searched.value == pytest.approx(with_card.value) == proven.value
    assert "the booleans" in cvxcard.explain(problem)


def test_a_sweep_over_the_limit_and_m():
    x, on, k, m = (
        cp.Variable((2, 2)),
        cp.Variable((2, 2), boolean=True),
        cp.Parameter(),
        cp.Parameter(),
    )
    goal = np.array([[3.0, -1], [2, 0.5]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [*box(x, on, m), cp.sum(on) <= k])
    results = cvxcard.sweep(problem, {k: [1, 2], m: [1, 5]})
    assert [result.value for result in results] == pytest.approx([9.25, 5.25, 6.25, 1.25])
    assert results[3][on].tolist() == [[1, 0], [1, 0]] and on.value is None
