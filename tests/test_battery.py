"""One battery for every search and every bound, through the public interface.

Each case is solved in several spellings, and each point is judged in the plainest one. No claim
may be beaten by any of these points, nor by one from an independent tree. To run other seeds:
BATTERY_SEEDS=1,2,3 pytest tests/test_battery.py
"""

import os

import numpy as np
import pytest
from battery import Spelling, Writer, cases
from battery_reference import has_point_below

import cvxcard

SEEDS = [int(seed) for seed in os.environ.get("BATTERY_SEEDS", "0").split(",")]
UNITS = (1e-6, 1e-3, 1e3, 1e6)
GAP, NOISE = 1e-4, 2e-6
NEAR = 0.1  # a search that misses the optimum by more has gone wrong
PATIENCE = 2.0  # seconds; a proof that is cut short must still claim nothing false
LARGEST_PROOF = 16  # entries


def spellings(case):
    rng = np.random.default_rng(list(str(case).encode()))
    unit, cost_unit, row_unit = rng.choice(UNITS, 3)
    yield Spelling(), "auto"
    yield (
        Spelling(unit=unit, cost_unit=-cost_unit, row_unit=row_unit, slack=rng.random() < 0.5),
        "auto",
    )
    if case.size <= LARGEST_PROOF:
        yield Spelling("booleans", big_m=rng.choice([1, 1e2, 1e5]), unit=1 / unit), "exact"


def judged(case, solved):
    """The cost of the point that `solved` holds, which must meet the plain model's constraints."""
    plain = Writer(case, Spelling())
    for (own, _), (theirs, unit) in zip(plain.variables, solved.variables, strict=True):
        value = theirs.value / unit
        own.value = np.where(np.abs(value) < 1e-12, 0.0, value)
    assert all(np.max(row.violation()) <= NOISE for row in plain.rows), solved.spelling
    return plain.problem().objective.value


def is_beaten(case, cost):
    model = Writer(case, Spelling("relaxed"))
    if model.below is None or cost == np.inf:
        return has_point_below(model.above, model.rows, model.integers, cost, nodes=150)
    return has_point_below(
        model.above - cost * model.below, model.rows, model.integers, 0, nodes=150
    )


@pytest.mark.filterwarnings("ignore:No installed solver", "ignore:The MIP rewriting needs")
@pytest.mark.parametrize("case", [case for seed in SEEDS for case in cases(seed)], ids=str)
def test_no_point_beats_a_claim(case):
    claims = []
    for spelling, algorithm in spellings(case):
        model, limit = Writer(case, spelling), PATIENCE if algorithm == "exact" else None
        result, cost = cvxcard.solve(model.problem(), algorithm=algorithm, time_limit=limit), np.inf
        if result.status in ("optimal", "feasible"):
            cost = judged(case, model)
            assert result.value / spelling.cost_unit == pytest.approx(cost, abs=NOISE), spelling
        status = result.stopped or result.status
        assert status in ("optimal", "infeasible", "time_limit") or algorithm == "auto", spelling
        claims.append((spelling, status, cost, result.bound / spelling.cost_unit))

    best = min(cost for _, _, cost, _ in claims)
    size = abs(best) + 0.01 if best < np.inf else 0.0
    for spelling, status, cost, bound in claims:
        assert bound <= best + NOISE * size, (spelling, status)
        if status != "time_limit":
            assert cost <= best + (GAP if status == "optimal" else NEAR) * size, (spelling, status)
    if case.size <= LARGEST_PROOF:
        bound = max(bound for *_, bound in claims)
        assert not is_beaten(case, bound - NOISE * (1 + size))


def test_the_independent_tree_beats_a_false_claim():
    case = next(case for case in cases() if case[:4] == ("simplex", "factors", "", "limit"))
    model = Writer(case := case._replace(size=8), Spelling())
    value = cvxcard.solve(model.problem(), algorithm="exact").value
    assert is_beaten(case, value + 1e-4) and not is_beaten(case, value - 1e-4)
