"""Every prover against enumeration, on random mixtures of the rules."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from provers import by_big_m, by_compiled_tree, by_default, by_hull, by_mip_solver
from reference import assert_agrees, limited, mixed

import cvxcard
from cvxcard.bridge.parse import Parser
from cvxcard.exact.quadratic.subtree import suits_compiled_tree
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
@pytest.mark.parametrize("prover", [by_hull, by_big_m, by_default])
def test_any_cost(prove, key, prover):
    case, optimum = solved(*key)
    assert_proves(prove(case.problem(), prover), case, optimum)


@pytest.mark.parametrize("key", ANY_COST)
@pytest.mark.filterwarnings(r"ignore:\s*The problem is either infeasible")
def test_rewriting(prove, key):
    case, optimum = solved(*key)
    names = suitable_solvers(Parser(case.problem()).parse().model.program, None)
    if not names:
        pytest.skip("no installed MIP solver takes this cost")
    assert_proves(prove(case.problem(), by_mip_solver, solver=names[-1]), case, optimum)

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
    compiled = suits_compiled_tree(Parser(problem).parse().model)
    result = prove(problem, by_compiled_tree if compiled else by_default)
    unscaled = cvxcard.Result(result.status, result.value / worth, result.bound / worth, 0, "", 0)
    assert_proves(unscaled, case, optimum)


@pytest.mark.parametrize("key", QUADRATIC_COST[::3])
def test_perspective_cones(prove, key):
    case, _ = solved(*key)
    case = replace(
        case, cost=case.cost + cp.sum_squares(case.counted[0].expr - 0.1), maximize=False
    )
    assert_proves(prove(case.problem(), by_big_m), case, case.optimum())


def test_the_cases_cover_what_they_should():
    cases = [solved(*key) for key in QUADRATIC_COST]
    compiled = [
        optimum
        for case, optimum in cases
        if suits_compiled_tree(Parser(case.problem()).parse().model)
    ]
    assert len(compiled) >= 30
    assert 2 <= np.isinf(compiled).sum() <= len(compiled) / 2
