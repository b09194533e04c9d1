"""The bounds from the dual side, against one convex solve for each support."""

import time
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from provers import by_big_m, by_compiled_tree, by_fits, by_hull, by_lagrangian, endless
from reference import Case, Counted, mixed

import cvxcard
from cvxcard import card, zero_or_at_least
from cvxcard.bridge.parse import Parser
from cvxcard.exact import branch_and_bound
from cvxcard.exact.dual import extraction, proximal_method
from cvxcard.exact.dual.decomposition import has_lagrangian, written_splits
from cvxcard.exact.dual.dual_function import dual_bound
from cvxcard.exact.dual.proximal_method import ProximalMethod, Settings
from cvxcard.exact.dual.relaxator import LagrangianRelaxator
from cvxcard.exact.nodes.domain import whole_domain
from cvxcard.exact.primal import FitRelaxator, is_plain_fit
from cvxcard.exact.proving import prove, root_bound
from cvxcard.exact.quadratic import subtree
from cvxcard.running.options import Options
from cvxcard.running.run import Run

KINDS = (
    "wide",
    "tall",
    "logistic",
    "huber",
    "turnover",
    "cap",
    "two_caps",
    "impact",
    "norm",
    "ball",
)


def structured(kind, seed, unit=1.0, n=6):
    """A model of this kind under a limit, a price or groups. `unit` rescales the entries."""
    rng = np.random.default_rng(seed)
    units = unit ** rng.uniform(0.5, 1, n)
    x, shift = cp.Variable(n), cp.Variable()
    w = cp.multiply(units, x)
    data = rng.normal(size=(4 if kind == "wide" else 14, n)) + rng.normal(size=n) / 2
    target, slope = 2 * rng.normal(size=len(data)), rng.normal(size=n)
    fit, ridge = data @ w + shift, rng.uniform(0.3, 3) * cp.sum_squares(w)
    held, budget = rng.dirichlet(np.ones(n)) * (slope > 0), [cp.sum(w) == 1, w >= -0.5]
    risk = cp.norm(cp.hstack([data[:2] @ w / 4, cp.multiply(rng.uniform(0.6, 1, n), w - held)]))
    cost, constraints = {
        "wide": (cp.sum_squares(fit - target) + ridge, []),
        "tall": (cp.sum_squares(fit - target), []),
        "logistic": (cp.sum(cp.logistic(cp.multiply(np.sign(target), fit))) + ridge / 3, []),
        "huber": (cp.sum(cp.huber(fit - target, 0.5)) + ridge, []),
        "hinge": (cp.sum(cp.pos(1 - cp.multiply(np.sign(target), fit))) + ridge / 3, []),
        "turnover": (
            ridge + slope @ w + 0.2 * cp.norm1(w - held),
            [*budget, cp.norm1(w - held) <= 1.3, cp.norm1(w) <= 1.2],
        ),
        "impact": (ridge + slope @ w + cp.sum(cp.power(cp.abs(w - held), 1.5)), budget),
        "norm": (ridge + slope @ w + cp.norm(fit - target) / 2, budget),
        "ball": (ridge + slope @ w, [*budget, cp.norm(data @ w) / 3 <= 1.5 + w[0]]),
        "cap": (slope @ w, [*budget, risk <= 0.9]),
        "two_caps": (slope @ w + ridge / 9, [*budget, risk <= 0.9, cp.norm(data @ w) <= 4]),
        "shortfall": (
            ridge + slope @ w,
            [*budget, shift + cp.sum(cp.pos(data @ w - shift)) / 4 <= 1.2],
        ),
    }[kind]
    case = Case(cost, constraints, [Counted(w)])
    labels = np.arange(n) // 2
    if seed % 3 == 0:
        case.require(card(x) <= 3, lambda s: np.count_nonzero(s[0]) <= 3)
    elif seed % 3 == 1:
        case.charge, case.price = 0.2 * card(x), lambda s: 0.2 * np.count_nonzero(s[0])
    else:
        case.require(card(x, groups=labels) <= 2, lambda s: len(set(labels[s[0] != 0])) <= 2)
    return case


def with_ridge(seed):
    case = mixed(seed)
    return replace(case, cost=case.cost + cp.sum_squares(case.counted[0].expr), maximize=False)


@cache
def optimum_of(family, *key):
    return family(*key).optimum()


def started(case, worth=1.0, seed=0, **options):
    """A run with a random point, if one is met. It is seldom the best, so a high bound shows."""
    problem = case.problem()
    model = Parser(cp.Problem(worth * problem.objective, problem.constraints)).parse().model
    run, rng = Run(model, Options(**options), time.perf_counter()), np.random.default_rng(seed)
    for _ in range(400):
        support = np.argmax(rng.random(model.rules.low.shape) * model.rules.present, axis=0)
        if support.any() and model.rules.allows(support) and run.offer(support).solution.solved:
            break
    return run


def assert_proven(run, optimum, worth=1.0):
    value, bound = (run.model.objective.value(cost) / worth for cost in (run.cost, run.bound))
    tolerance = 2e-6 * (1 + abs(optimum))
    assert run.finished
    assert value == pytest.approx(optimum, rel=1e-4, abs=tolerance)
    assert min(bound, value) <= optimum + tolerance


@pytest.fixture
def small_working_sets(monkeypatch):
    """Working sets that leave most columns out."""
    monkeypatch.setattr(proximal_method, "_SPARE", 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("unit", "worth"), [(1.0, 1.0), (1e4, 1e-7)])
def test_the_tree_on_each_structure(small_working_sets, kind, seed, unit, worth):
    run = started(structured(kind, seed, unit), worth)
    assert has_lagrangian(run.model)
    by_lagrangian(run)
    assert_proven(run, optimum_of(structured, kind, seed), worth)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["hinge", "shortfall", "wide"])
def test_perspective_cones_on_hinges_and_rescaled_entries(kind, seed):
    run = started(structured(kind, seed, 1e4), 1e-7)
    by_big_m(run)
    assert_proven(run, optimum_of(structured, kind, seed), 1e-7)


def design(seed):
    rng, use = np.random.default_rng(seed), cp.Variable(6, bounds=[0, 1])
    rows = rng.normal(size=(6, 3))
    cost = rng.uniform(0, 1, 6) @ use - cp.log_det(np.eye(3) / 2 + rows.T @ cp.diag(use) @ rows)
    case = Case(cost, [], [Counted(use)])
    case.require(card(use) <= 2, lambda s: np.count_nonzero(s[0]) <= 2)
    return case


@pytest.mark.parametrize("seed", range(2))
def test_the_tree_on_a_determinant(seed):
    run = started(design(seed))
    by_lagrangian(run)
    assert_proven(run, design(seed).optimum())


@pytest.mark.parametrize("seed", range(700, 721))
def test_the_tree_on_mixtures_of_rules(small_working_sets, monkeypatch, seed):
    monkeypatch.setattr(branch_and_bound, "MEMORY", 4000 * (seed % 2))
    run = started(with_ridge(seed))
    # These have hinges, a group with a column of three disjuncts, or no first point.
    suits = has_lagrangian(run.model) and run.best is not None
    assert suits == (seed not in (705, 709, 710, 712, 718, 719))
    (by_lagrangian if suits else by_hull)(run)
    assert_proven(run, optimum_of(with_ridge, seed))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_bound_is_true_at_any_point_and_any_multipliers(kind, seed):
    run, rng = started(structured(kind, seed, 1e-3)), np.random.default_rng(seed)
    splits = [
        extraction.with_more_diagonal(endless(run), s) for s in written_splits(run.model.structure)
    ]
    solver, optimum = ProximalMethod(endless(run), splits), optimum_of(structured, kind, seed)
    problem, choices = (
        solver.decomposition.lagrangian,
        solver.decomposition.choices(whole_domain(run.model)),
    )
    run.points = [replace(run.best, cost=optimum + 1e-2)]  # so that no cutoff ends the ascent
    settings = Settings(passes=12, rounds=8, is_root=False, steps=200, ridge=0.5, accuracy=0.01)
    found, best = solver.bound(choices, solver.first_iterate(choices), settings)
    assert optimum - 0.35 * (1 + abs(optimum)) <= found.value <= optimum + 1e-6
    best = best.on(np.arange(problem.size), problem.size)
    for error in np.repeat([1e-9, 1e-5, 1e-2, 1.0], 5):
        v, y = (part * (1 + error * rng.normal(size=len(part))) for part in (best.v, best.y))
        y = np.where(y * best.y > 0, y, 0.0)
        y[0] = 1.0
        assert dual_bound(problem, choices, v, y, solver.scales.curvature).value <= optimum + 1e-6


@pytest.mark.parametrize("kind", ["wide", "tall", "cap"])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_nodes_that_go_to_the_compiled_tree(monkeypatch, kind, seed):
    monkeypatch.setattr(subtree, "SMALL", 0)
    monkeypatch.setattr(subtree, "_COMPACT", 7)
    run = started(structured(kind, seed, 1e3), 1e5)
    prove(run, np.inf)
    assert_proven(run, optimum_of(structured, kind, seed), 1e5)


@pytest.mark.parametrize("seed", [0, 3, 6, 9])
@pytest.mark.parametrize(("unit", "worth"), [(1.0, 1.0), (1e-4, 1e6)])
def test_a_cap_in_the_compiled_tree(seed, unit, worth):
    run = started(structured("cap", seed, unit), worth)
    by_compiled_tree(run)
    assert_proven(run, optimum_of(structured, "cap", seed), worth)


def conic(kind, seed):
    """Cones whose heads vary: in the cost, in a row, and beside a cap."""
    rng, w = np.random.default_rng(seed), cp.Variable(7, nonneg=True)
    gain, (root, doubt) = rng.uniform(size=7) @ w, rng.normal(size=(2, 10, 7)) / 3
    risk, limit = cp.norm(root @ w), np.linalg.norm(root.mean(axis=1))
    cost, rows = {
        "robust": (cp.norm(doubt @ w) / 2 - gain, [risk <= 1.8 * limit]),
        "shortfall": (
            -gain,
            [risk <= gain + 1.5 * limit - 0.5, 2 * risk <= gain + 3.4 * limit - 0.5],
        ),
        "mixed": (risk + cp.sum_squares(doubt @ w - 0.1) - gain, []),
    }[kind]
    case = Case(cost, [cp.sum(w) == 1, *rows], [Counted(w)])
    if seed % 2:
        case.charge, case.price = 0.03 * card(w), lambda s: 0.03 * np.count_nonzero(s[0])
    case.require(card(w) <= 3, lambda s: np.count_nonzero(s[0]) <= 3)
    return case


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["robust", "shortfall", "mixed"])
def test_varying_cones_in_the_compiled_tree(kind, seed):
    run = started(conic(kind, seed))
    by_compiled_tree(run)
    assert_proven(run, optimum_of(conic, kind, seed))


@pytest.mark.parametrize("seed", range(4))
def test_a_loss_without_a_ridge_is_bounded_by_its_fit(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    data = rng.normal(size=(40, 6))
    fit = data @ x + cp.Variable()
    target = data @ rng.normal(size=6) / 2 + rng.normal(size=40)
    loss = cp.huber(fit - target) if seed % 2 else cp.logistic(-cp.multiply(np.sign(target), fit))
    case = Case(cp.sum(loss), [], [Counted(x)])
    if seed < 2:
        case.charge, case.price = card(x), lambda s: np.count_nonzero(s[0])
    else:
        case.require(card(x) <= 3, lambda s: np.count_nonzero(s[0]) <= 3)
    run, convex = started(case), cp.Problem(cp.Minimize(cp.sum(loss))).solve(cp.CLARABEL)
    assert is_plain_fit(run.model)
    root = FitRelaxator(endless(run)).bound(whole_domain(run.model), None)
    assert run.model.objective.value(root.bound) == pytest.approx(convex, rel=1e-6)
    by_fits(run)
    assert_proven(run, case.optimum())


def test_the_bound_is_the_perspective_relaxation():
    rng = np.random.default_rng(0)
    data, target, x = rng.normal(size=(20, 50)), rng.normal(size=20), cp.Variable(50)
    fit, share = cp.sum_squares(data @ x - target), cp.Variable(50, bounds=[0, 1])
    over = cp.Variable(50)  # at least x^2 / share
    cones = cp.SOC(over + share, cp.vstack([2 * x, over - share]))
    relaxation = cp.Problem(cp.Minimize(fit + 9 * cp.sum(over)), [cones, cp.sum(share) <= 4])
    relaxed = relaxation.solve(cp.CLARABEL)
    case = Case(fit + 9 * cp.sum_squares(x), [], [], [card(x) <= 4])
    run = Run(Parser(case.problem()).parse().model, Options(), time.perf_counter())
    cvxcard.solve(case.problem())
    run.offer((x.value != 0).astype(np.int64))
    root_bound(run)
    assert relaxed - 0.2 * (run.cost - relaxed) <= run.bound <= relaxed * (1 + 1e-7)


@pytest.mark.parametrize(("weight", "status"), [(1e-3, "feasible"), (300.0, "optimal")])
def test_the_default_proves_a_strong_ridge_and_gives_up_on_a_weak_one(weight, status):
    rng, x = np.random.default_rng(0), cp.Variable(200)
    data = rng.normal(size=(150, 200))
    margin = cp.multiply(np.sign(data[:, :4].sum(axis=1)), data @ x)
    cost = cp.sum(cp.logistic(-margin)) + weight * cp.sum_squares(x)
    assert cvxcard.solve(cp.Problem(cp.Minimize(cost), [card(x) <= 4])).status == status


def test_ten_thousand_columns_against_a_closed_form():
    """With orthogonal blocks of two columns, the optimum takes the best gains, block by block."""
    rng, blocks = np.random.default_rng(0), 5000
    pair, target = rng.uniform(0.5, 1, (blocks, 2)), rng.normal(size=blocks)
    x = cp.Variable((blocks, 2))
    cost = cp.sum_squares(cp.sum(cp.multiply(pair, x), axis=1) - target) + 2 * cp.sum_squares(x)
    squares = np.c_[np.zeros(blocks), (pair**2).max(axis=1), (pair**2).sum(axis=1)]
    gains = np.diff(target[:, None] ** 2 * squares / (squares + 2), axis=1)
    run = Run(
        Parser(cp.Problem(cp.Minimize(cost), [card(x) <= 5])).parse().model,
        Options(gap=1e-7),
        time.perf_counter(),
    )
    run.offer((np.arange(2 * blocks) < 5).astype(np.int64))
    by_lagrangian(run)
    assert run.finished
    assert run.cost == pytest.approx(target @ target - np.sort(gains, axis=None)[-5:].sum(), 2e-7)


def test_a_diagonal_from_a_gram_matrix(monkeypatch):
    monkeypatch.setattr("cvxcard.model.hessian._WIDEST_GRAM", 0)
    run = started(structured("tall", 0))
    (written,) = written_splits(run.model.structure)
    hessian, diagonal = extraction.with_more_diagonal(endless(run), written)
    whole = written.hessian.block(np.arange(7))
    np.testing.assert_allclose(hessian.block(np.arange(7)), whole, atol=1e-12)
    assert np.count_nonzero(diagonal) == 6
    assert np.linalg.eigvalsh(whole - np.diag(diagonal))[0] > 0


def test_without_a_diagonal_the_relaxator_declines():
    data, x = np.random.default_rng(0).normal(size=(3, 8)), cp.Variable(8)
    run = started(Case(cp.sum_squares(data @ x - 1), [], [], [card(x) <= 2]))
    assert LagrangianRelaxator(endless(run)).bound(whole_domain(run.model), None) is None


def test_a_minimum_size_with_a_loss():
    rng, x = np.random.default_rng(1), cp.Variable(4)
    cost = cp.sum(cp.logistic(rng.normal(size=(12, 4)) @ x)) + cp.sum_squares(x)
    case = Case(cost, [], [Counted(x, 0.4)], [zero_or_at_least(x, 0.4)])
    run = started(case)
    by_lagrangian(run)
    assert_proven(run, case.optimum())
