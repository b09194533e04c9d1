"""Every prover against enumeration, on random mixtures of the rules."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from reference import assert_agrees, limited, mixed

import cvxcard
from cvxcard.bridge.parse import Parser
from cvxcard.exact.convex_tree import ConvexTree
from cvxcard.exact.mip import solve_as_mip
from cvxcard.exact.quadratic.form import fits
from cvxcard.exact.quadratic.proof import prove_quadratic
from cvxcard.exact.settle import settle
from cvxcard.subproblems.mip_solvers import suitable_solvers

QUADRATIC = ("quadratic", "singular", "least_squares")
ANY_COST = [(mixed, seed, None) for seed in range(500, 528)]
ANY_COST += [(limited, seed, None) for seed in range(500, 507)]
QUADRATIC_COST = [(mixed, seed, QUADRATIC[seed % 3]) for seed in range(600, 660)]


@cache
def solved(family, seed, kind):
    case = family(seed, kind)
    return case, case.optimum()


def assert_proves(result, case, optimum):
    assert_agrees(result, optimum, case.maximize)
    # A relative gap cannot close at an optimum of zero.
    assert result.status in ("optimal", "infeasible") or abs(optimum) < 1e-6


@pytest.mark.parametrize("key", ANY_COST)
@pytest.mark.parametrize("prover", [lambda run: ConvexTree(run).search(), settle])
def test_convex_tree_and_settle(prove, key, prover):
    case, optimum = solved(*key)
    assert_proves(prove(case.problem(), prover), case, optimum)


@pytest.mark.parametrize("key", ANY_COST)
@pytest.mark.filterwarnings(r"ignore:\s*The problem is either infeasible")
def test_rewriting(prove, key, monkeypatch):
    case, optimum = solved(*key)
    names = suitable_solvers(Parser(case.problem()).parse().model.program, None)
    if not names:
        pytest.skip("no installed MIP solver takes this cost")
    monkeypatch.setattr(ConvexTree, "search", lambda *_, **__: None)
    assert_proves(prove(case.problem(), solve_as_mip, solver=names[-1]), case, optimum)

    rewritten = cvxcard.to_mip(case.problem())
    rewritten.solve(solver=names[0])
    if np.isinf(optimum):
        assert rewritten.status in (cp.INFEASIBLE, "infeasible_or_unbounded")
    else:
        assert rewritten.value == pytest.approx(optimum, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("key", QUADRATIC_COST)
@pytest.mark.parametrize("worth", [1.0, 1e-7])
def test_compiled_tree(prove, key, worth):
    case, optimum = solved(*key)
    problem = case.problem()
    problem = cp.Problem(worth * problem.objective, problem.constraints)
    compiled = fits(Parser(problem).parse().model)
    result = prove(problem, prove_quadratic if compiled else settle)
    unscaled = cvxcard.Result(result.status, result.value / worth, result.bound / worth, 0, "", 0)
    assert_proves(unscaled, case, optimum)


def test_the_cases_cover_what_they_should():
    cases = [solved(*key) for key in QUADRATIC_COST]
    compiled = [optimum for case, optimum in cases if fits(Parser(case.problem()).parse().model)]
    assert len(compiled) >= 30
    assert 2 <= np.isinf(compiled).sum() <= len(compiled) / 2
