"""`auto` on linear models, against HiGHS on the hand-written model in the same time.

python examples/benchmarks/highs.py [--seed 0] [--only NAME]
"""

import argparse
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcard


class WithCard:
    """Each model is stated once. These two classes spell its rules, and collect their rows."""

    def __init__(self):
        self.rows = []

    def count(self, x, low, high, axis=None, least=None):
        if least is not None:
            self.rows.append(cvxcard.zero_or_at_least(x, least))
        return cvxcard.card(x, axis=axis)

    def count_rows(self, x, high):
        return cvxcard.card(x, groups=np.indices(x.shape)[0])

    def count_positive(self, x, high):
        return cvxcard.card(cp.pos(x))


class ByHand(WithCard):
    """Booleans, with the tightest big-M that the modeller knows."""

    def count(self, x, low, high, axis=None, least=None):
        on = cp.Variable(x.shape, boolean=True)
        floor = low if least is None else least
        self.rows += [x >= cp.multiply(floor, on), x <= cp.multiply(high, on)]
        return cp.sum(on, axis=axis)

    def count_rows(self, x, high):
        on = cp.Variable((x.shape[0], 1), boolean=True)
        self.rows.append(x <= cp.multiply(high, on @ np.ones((1, x.shape[1]))))
        return cp.sum(on)

    def count_positive(self, x, high):
        on = cp.Variable(x.shape, boolean=True)
        self.rows.append(x <= high * on)
        return cp.sum(on)


def commitment(rules, rng, plants, periods):
    """Plants that stand still or run above a minimum, with ramps and a cost for each period on."""
    capacity = np.outer(rng.lognormal(5, 0.5, plants), np.ones(periods))
    day = np.cos(2 * np.pi * np.arange(periods) / 24)
    load = capacity.sum(axis=0) * (0.55 - 0.22 * day + rng.uniform(-0.03, 0.03, periods))
    output = cp.Variable((plants, periods), bounds=[0, capacity])
    running = rules.count(output, 0, capacity, least=0.35 * capacity)
    ramps = cp.abs(output[:, 1:] - output[:, :-1]) <= 0.45 * capacity[:, 1:]
    cost = cp.sum(rng.uniform(20, 45, plants) @ output) + 500 * running
    return cost, [cp.sum(output, axis=0) == load, ramps]


def storage(rules, rng, hours):
    """A store that fills or empties in each hour, but not both."""
    tariff = 30 - 40 * np.cos(2 * np.pi * np.arange(hours) / 24) + rng.laplace(0, 12, hours)
    rate, stock = cp.Variable((2, hours), bounds=[0, 1]), cp.Variable(hours + 1, bounds=[0, 3])
    balance = stock[1:] == stock[:-1] + 0.92 * rate[0] - rate[1] / 0.92
    rows = [stock[0] == 1, balance, rules.count(rate, 0, 1, axis=0) <= 1]
    return tariff @ (rate[0] - rate[1]), rows


def transport(rules, rng, shops, stores):
    """Each shop takes its goods from two stores, which have little room to spare."""
    places = rng.random((shops, 1, 2)) - rng.random((stores, 2))
    need = rng.uniform(10, 40, shops)
    most = np.outer(0.65 * need, np.ones(stores))
    sent = cp.Variable((shops, stores), bounds=[0, most])
    rows = [cp.sum(sent, axis=1) == need, cp.sum(sent, axis=0) <= 1.01 * need.sum() / stores]
    rows.append(rules.count(sent, 0, most, axis=1) <= 2)
    return cp.sum(cp.multiply(np.linalg.norm(places, axis=2), sent)), rows


def lot_sizes(rules, rng, items, weeks):
    """A set-up cost for each batch, on one machine."""
    orders = rng.uniform(0, 100, (items, weeks))
    made, stock = (cp.Variable((items, weeks + k), nonneg=True) for k in (0, 1))
    remaining = np.cumsum(orders[:, ::-1], axis=1)[:, ::-1]
    rows = [stock[:, 0] == 0, stock[:, -1] == 0, stock[:, 1:] == stock[:, :-1] + made - orders]
    rows.append(cp.sum(made, axis=0) <= 80 * items)
    batches = rules.count(made, 0, np.minimum(remaining, 80 * items))
    return cp.sum(rng.uniform(0.5, 2, items) @ stock) + 300 * batches, rows


def warehouses(rules, rng, sites, towns):
    """Capacitated facility location: a site is paid for if it serves anyone."""
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((towns, 2)), axis=2)
    need, share = rng.uniform(5, 35, towns), cp.Variable((sites, towns), nonneg=True)
    rows = [cp.sum(share, axis=0) == 1, share @ need <= 4 * need.sum() / sites]
    return cp.sum(cp.multiply(distance * need, share)) + 40 * rules.count_rows(share, 1), rows


def trades(rules, rng, assets, most):
    """The best few trades that leave the factor exposures nearly as they are."""
    held = rng.exponential(1, assets) * (rng.random(assets) < 0.25)
    held /= held.sum()
    room = np.maximum(0.006 - held, 0)
    trade = cp.Variable(assets, bounds=[-held, room])
    rows = [cp.sum(trade) == 0, cp.abs(rng.normal(size=(15, assets)) @ trade) <= 0.01]
    rows += [cp.norm1(trade) <= 0.6, rules.count(trade, -held, room) <= most]
    return rng.normal(0, 2, assets) @ trade, rows


def bandpass(rules, rng, taps):
    """The fewest taps that keep a filter's response inside its mask."""
    angle, centre = np.linspace(0, np.pi, 6 * taps), rng.uniform(1.0, 2.0)
    response, h = np.cos(np.outer(angle, np.arange(taps))), cp.Variable(taps)
    passed, stopped = np.abs(angle - centre) < 0.3, np.abs(angle - centre) > 0.55
    rows = [cp.abs(response[passed] @ h - 1) <= 0.02, cp.abs(response[stopped] @ h) <= 0.005]
    return rules.count(h, -1, 1), rows


def reactions(rules, rng, species, count):
    """The fewest reactions of a network that make its products at steady state."""
    where = rng.integers(species, size=3 * count), np.repeat(np.arange(count), 3)
    network = sp.csr_array((np.tile([-1.0, 1, 1], count) * rng.integers(1, 3, 3 * count), where))
    low = -20.0 * (rng.random(count) < 0.4)
    flux = cp.Variable(count, bounds=[low, 20])
    made = network @ (rng.random(count) * (rng.random(count) < 0.1))
    return rules.count(flux, low, 20), [network @ flux >= np.minimum(made, 1)]


def recovery(rules, rng, equations, unknowns):
    """The sparsest solution of a linear system."""
    matrix, x = rng.normal(size=(equations, unknowns)), cp.Variable(unknowns)
    planted = rng.uniform(0.5, 1.5, equations // 3)
    return rules.count(x, -3, 3), [matrix @ x == matrix[:, : len(planted)] @ planted]


def _returns(rng, weeks, assets):
    common = rng.standard_t(5, (weeks, 3)) @ rng.normal(0.008, 0.006, (3, assets))
    return 0.001 + common + 0.02 * rng.standard_t(5, (weeks, assets))


def tail_loss(rules, rng, assets, weeks, most):
    """Conditional value at risk."""
    w, level = cp.Variable(assets, nonneg=True), cp.Variable()
    excess = cp.pos(-_returns(rng, weeks, assets) @ w - level)
    cost = 100 * (level + 20 * cp.sum(excess) / weeks)
    return cost, [cp.sum(w) == 1, rules.count(w, 0, 1) <= most]


def drawdown(rules, rng, assets, weeks, most):
    """The mean fall from the last peak."""
    w, fall = cp.Variable(assets, nonneg=True), cp.Variable(weeks + 1, nonneg=True)
    rows = [cp.sum(w) == 1, fall[1:] >= fall[:-1] - _returns(rng, weeks, assets) @ w]
    return 100 * cp.sum(fall) / weeks, [*rows, rules.count(w, 0, 1) <= most]


def tracking(rules, rng, assets, weeks, most):
    """Mean absolute deviation from an index."""
    returns, w = _returns(rng, weeks, assets), cp.Variable(assets, nonneg=True)
    cost = cp.norm1(returns @ w - returns @ rng.dirichlet(np.ones(assets)))
    return cost, [cp.sum(w) == 1, rules.count(w, 0, 1) <= most]


def loss_quantile(rules, rng, assets, weeks):
    """Value at risk: the least loss that only one week in twenty exceeds."""
    w, level = cp.Variable(assets, nonneg=True), cp.Variable(nonneg=True)
    exceeding = rules.count_positive(-_returns(rng, weeks, assets) @ w - level, 0.4)
    return 100 * level, [cp.sum(w) == 1, exceeding <= weeks // 20]


CASES = [
    (commitment, 10, 24),
    (commitment, 40, 48),
    (storage, 720),
    (storage, 8760),
    (transport, 15, 6),
    (transport, 120, 20),
    (lot_sizes, 10, 20),
    (warehouses, 25, 60),
    (trades, 300, 25),
    (trades, 2000, 100),
    (bandpass, 50),
    (reactions, 200, 500),
    (recovery, 24, 48),
    (tail_loss, 80, 200, 6),
    (drawdown, 60, 200, 6),
    (tracking, 200, 150, 12),
    (loss_quantile, 40, 200),
]


def build(case, rules, seed):
    cost, rows = case[0](rules, np.random.default_rng(seed), *case[1:])
    return cp.Problem(cp.Minimize(cost), rows + rules.rows)


def with_highs(problem, seconds):
    """HiGHS's value, if the solver alone is given these seconds, and the time that it took."""
    started = time.perf_counter()
    try:
        problem.solve(solver=cp.HIGHS, time_limit=seconds)
    except cp.SolverError:
        return None, time.perf_counter() - started
    found = problem.status in cp.settings.SOLUTION_PRESENT and all(
        np.max(row.violation()) < 1e-5 for row in problem.constraints
    )
    return problem.value if found else None, time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for warm_up in ((tail_loss, 20, 40, 4), (drawdown, 20, 40, 4)):  # loading kernels is not timed
        cvxcard.solve(build(warm_up, WithCard(), 0))
    print("| Model | `auto` | Status | HiGHS in that time |\n|---|---|---|---|")
    for case in (case for case in CASES if args.only in case[0].__name__):
        ours = cvxcard.solve(build(case, WithCard(), args.seed))
        value, took = with_highs(build(case, ByHand(), args.seed), ours.seconds)
        theirs = "no point" if value is None else f"{(value - ours.value) / abs(ours.value):+.2%}"
        name = f"{case[0].__name__.replace('_', ' ')}, {' x '.join(map(str, case[1:]))}"
        print(f"| {name} | {ours.seconds:.2f} s | {ours.status} | {theirs} ({took:.2f} s) |")


if __name__ == "__main__":
    main()
