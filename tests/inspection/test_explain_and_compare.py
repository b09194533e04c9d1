"""`explain` and `compare` agree with what a solve does, and change nothing."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxcard
from cvxcard import ModelError, card, compare, datasets, explain, sets, within, zero_or_at_least
from cvxcard.algorithms import RP

MATRIX, RESPONSE = datasets.compressed_sensing(8, 12, seed=1)
ALL = {"auto", "exact", "rp", "dc", "pd", "palm", "pspg", "l1", "lp", "exp"}


def fit(rules=lambda x: [card(x) <= 3]):
    x = cp.Variable(12, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ x - RESPONSE)), rules(x)), x


class Signs(sets.Set):
    convex = False

    def project(self, x):
        return np.where(x >= 0, 1.0, -1.0)


def named_under(title, text):
    section = next((part for part in text.split("\n\n") if part.startswith(title)), "")
    return {line.split()[0] for line in section.splitlines()[1:] if line[2] != " "}


@pytest.mark.parametrize(
    ("rules", "refused"),
    [
        (lambda x: [card(x) <= 3], set()),
        (lambda x: [zero_or_at_least(x, 0.5)], {"dc", "pspg", "l1", "lp", "exp"}),
        (lambda x: [within(x[:2], Signs())], ALL - {"auto", "palm", "pd"}),
    ],
    ids=["limit", "size", "set"],
)
def test_explain_and_compare_refuse_what_a_solve_refuses(rules, refused):
    problem, _ = fit(rules)
    text, table = explain(problem), compare(problem)
    assert named_under("Algorithms that apply", text) == set(table) == ALL - refused
    assert named_under("Algorithms that do not", text) == set(table.skipped) == refused
    assert len(repr(table).splitlines()) == 1 + len(ALL)
    for name, reason in table.skipped.items():
        assert reason in repr(table)
        with pytest.raises(ModelError, match="does not apply") as error:
            cvxcard.solve(problem, algorithm=name)
        assert reason in str(error.value)
        with pytest.raises(KeyError, match="did not run"):
            table[name]


def test_explain_says_what_was_recognised():
    text = explain(fit(lambda x: [cp.sum(x) == 1, card(cp.pos(x)) <= 3])[0])
    for phrase in ("12 entries", "quadratic", "1 equality", "at most 3", "card(maximum(x, 0"):
        assert phrase in text
    assert "and 7 more" in explain(fit(lambda x: [card(x[: i + 1]) <= 3 for i in range(12)])[0])
    assert "CVXPY solves it" in explain(fit(lambda x: [])[0])


def test_compare_gives_the_answers_of_separate_solves():
    problem, x = fit()
    methods = ["auto", "l1", RP(), RP(growth=10)]
    table = compare(problem, methods, seed=2)
    assert list(table) == ["auto", "l1", "rp", "rp (2)"]
    for result, method in zip(table.values(), methods, strict=True):
        assert cvxcard.solve(problem, algorithm=method, seed=2).value == result.value
        assert np.array_equal(result[x], x.value)
    assert list(compare(problem, {"mine": RP()})) == ["mine"]
    assert list(compare(problem, "dc")) == ["dc"]
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


@pytest.mark.parametrize("sign", [1, -1])
def test_excess_is_measured_from_the_best_value(sign):
    pytest.importorskip("pandas")
    problem, _ = fit()
    problem = cp.Problem(sign * problem.objective, problem.constraints)
    frame = compare(problem, ["exact", "pd", "l1"]).to_frame()
    assert frame.excess.max() > 0.01
    assert frame.excess.to_numpy() == pytest.approx(
        frame.value / frame.value["exact"] - 1, abs=1e-9
    )


def test_a_problem_without_a_solution_is_a_table_too():
    problem, _ = fit(lambda x: [x[:2] >= 1, card(x) <= 1])
    table = compare(problem, ["auto", "rp"])
    assert [result.status for result in table.values()] == ["infeasible"] * 2
    assert "nan" not in repr(table)


@pytest.mark.parametrize("call", [explain, lambda problem: compare(problem, ["auto", "palm"])])
def test_the_problem_is_left_as_it_was(call):
    problem, x = fit(lambda x: [cp.sum(x) == 1, card(x) <= 3])
    call(problem)
    assert (x.value, problem.status, problem.value) == (None, None, None)
    result = cvxcard.solve(problem, algorithm="pd")
    dual = problem.constraints[0].dual_value
    call(problem)
    assert np.array_equal(x.value, result[x])
    assert (problem.value, problem.constraints[0].dual_value) == (result.value, dual)
    assert problem.solver_stats.extra_stats is result


def test_mistakes():
    problem, _ = fit()
    for arguments, message in [
        ({"algorithms": ["auto", "plam"]}, "Did you mean 'palm'"),
        ({"algorithms": []}, "empty"),
        ({"algorithm": "rp"}, "algorithms="),
        ({"efort": 2}, "Did you mean 'effort'"),
    ]:
        with pytest.raises(ModelError, match=message):
            compare(problem, **arguments)
    with pytest.raises(ModelError, match="holds no card"):
        compare(fit(lambda x: [])[0])
    for call in (explain, compare):
        with pytest.raises(ModelError, match="minimum size"):
            call(fit(lambda x: [card(x) >= 2])[0])
        with pytest.raises(ModelError, match=r"Expected a cp\.Problem"):
            call(problem.objective)


def test_an_explanation_is_a_string_that_displays_as_it_prints():
    text = explain(fit()[0])
    assert isinstance(text, str) and "\n  card(x)\n" in text
    assert repr(text) == text == pickle.loads(pickle.dumps(text))
