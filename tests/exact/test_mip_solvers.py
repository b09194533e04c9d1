"""Each MIP solver that is installed: its proof, its gap, and its stop at the time limit."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card
from cvxcard.exact import mip, mip_call
from cvxcard.exact.convex_tree import ConvexTree
from cvxcard.exact.mip import solve_as_mip
from cvxcard.subproblems.mip_solvers import MIP_SOLVERS, solver_options

INSTALLED = [name for name in MIP_SOLVERS if name in cp.installed_solvers() and name != "MOSEK"]


@pytest.fixture(autouse=True)
def no_convex_tree(monkeypatch):
    monkeypatch.setattr(ConvexTree, "search", lambda *_, **__: None)


def small(kind):
    """A problem, and its optimum by one convex solve for each pair."""
    rng = np.random.default_rng(0)
    data, target, slope = rng.normal(size=(12, 6)), rng.normal(size=12), rng.normal(size=6)
    x = cp.Variable(6, bounds=[-2, 2])
    cost, constraints = {
        "linear": (cp.norm1(data @ x - target), []),
        "quadratic": (cp.sum_squares(data @ x - target), []),
        "second_order": (slope @ x, [cp.norm(data @ x - target) <= 1.2 * np.linalg.norm(target)]),
    }[kind]
    optimum = min(
        cp.Problem(cp.Minimize(cost), [*constraints, x[list(off)] == 0]).solve(cp.CLARABEL)
        for off in itertools.combinations(range(6), 4)
    )
    return cp.Problem(cp.Minimize(cost), [*constraints, card(x) <= 2]), optimum


def hopeless(norm):
    rng, x = np.random.default_rng(0), cp.Variable(70, bounds=[-2, 2])
    cost = norm(rng.normal(size=(90, 70)) @ x - rng.normal(size=90))
    return cp.Problem(cp.Minimize(cost), [card(x) <= 20])


def answer_within(seconds, prove, monkeypatch, problem, name):
    answers = []

    def ask(request, _):
        answers.append(mip_call.ask_solver(request, seconds))
        return mip_call.Answer()

    monkeypatch.setattr(mip, "ask_solver", ask)
    prove(problem, solve_as_mip, solver=name)
    return answers[0]


@pytest.mark.parametrize("kind", ["linear", "quadratic", "second_order"])
@pytest.mark.parametrize("name", INSTALLED)
def test_a_proof_is_taken(prove, name, kind):
    problem, optimum = small(kind)
    if kind != "linear" and kind not in MIP_SOLVERS[name].takes:
        with pytest.raises(ModelError, match="cannot handle"):
            prove(problem, solve_as_mip, solver=name)
        return
    result = prove(problem, solve_as_mip, solver=name)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert result.bound <= optimum + 1e-6 * abs(optimum)


@pytest.mark.parametrize("name", INSTALLED)
def test_a_wide_gap_is_passed_on(prove, name):
    rng, x = np.random.default_rng(0), cp.Variable(150, bounds=[0, 1])
    weights = rng.uniform(size=(12, 150))
    constraints = [weights @ x <= 15, cvxcard.zero_or_at_least(x, 1)]
    problem = cp.Problem(cp.Maximize((weights.mean(axis=0) + 0.1) @ x), constraints)
    result = prove(problem, solve_as_mip, solver=name, gap=0.3)
    relaxed = cp.Problem(problem.objective, constraints[:1]).solve(cp.CLARABEL)
    assert result.status == "optimal"
    assert 0.7 * relaxed < result.value < 0.9999 * result.bound


@pytest.mark.parametrize("name", INSTALLED)
def test_a_stop_at_the_time_limit_is_no_proof(prove, monkeypatch, name):
    solver = MIP_SOLVERS[name]
    problem = hopeless(cp.sum_squares if name == "XPRESS" else cp.norm1)
    answer = answer_within(1.0, prove, monkeypatch, problem, name)
    assert answer.interrupted or answer.bound == -np.inf
    if solver.bound is None:
        assert answer.bound == -np.inf
    elif answer.z is not None:
        assert -np.inf < answer.bound < np.inf


def test_a_large_model_is_solved_in_a_process_of_its_own(prove, monkeypatch):
    monkeypatch.setattr(mip_call, "_PROMPT", 0)
    monkeypatch.setattr(mip_call, "_solve", None)  # in this process
    problem, optimum = small("linear")
    result = prove(problem, solve_as_mip, solver="SCIPY", time_limit=100)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=1e-4))


def test_a_process_that_overruns_is_ended(prove, monkeypatch):
    monkeypatch.setattr(mip_call, "_PROMPT", 0)
    monkeypatch.setattr(mip_call, "_STARTING", 0)
    monkeypatch.setattr(mip_call, "_SERVE", "import time; time.sleep(1000)")
    answer = answer_within(0.2, prove, monkeypatch, small("linear")[0], "SCIPY")
    assert answer == mip_call.Answer(interrupted=True)


def test_the_untested_solver_comes_last_and_glpk_counts_milliseconds():
    assert list(MIP_SOLVERS)[-1] == "MOSEK"
    assert solver_options("GLPK_MI", 1.5, 0.01, {}) == {"tm_lim": 1500, "mip_gap": 0.01}
