"""Pickles of the releases b533980 (v1), 92b9155 (v2) and 0.2.0 (v3) open whole.

They hold the nearest point to (1, -3, 2, 0.5) with k nonzeros.
"""

import pickle
from pathlib import Path

import cvxpy as cp
import pytest

STORED = Path(__file__).with_name("stored")


@pytest.fixture(params=["v1", "v2", "v3"])
def opened(request):
    return lambda name: pickle.loads((STORED / f"{name}_{request.param}.pickle").read_bytes())


def test_a_released_result_opens(opened):
    result = opened("result")
    assert (result.status, result.algorithm) == ("optimal", "auto")
    assert (result.repaired, result.stopped) == (False, None)
    assert (result.value, result.bound, result.gap) == (1.25, 1.25, 0)
    assert result["x"].tolist() == [0, -3, 2, 0]
    assert result.support(cp.Variable(4, name="x")).tolist() == [1, 2]
    assert result.support("x").tolist() == [1, 2]
    assert (result.history[-1].cost, result.history[-1].support) == (1.25, (1, 2))
    assert "optimal" in repr(result) and "1.25" in repr(result.history[-1])
    assert pickle.loads(pickle.dumps(result)).history[-1].nonzeros == 2


def test_a_released_sweep_opens(opened):
    sweep = opened("sweep")
    assert sweep.shape == (3,)
    assert [setting["k"] for setting in sweep.settings] == [1, 2, 3]
    assert [result.value for result in sweep] == [5.25, 1.25, 0.25]
    assert sweep[2]["x"].tolist() == [1, -3, 2, 0]
    pytest.importorskip("pandas")
    assert sweep.to_frame().value.tolist() == [5.25, 1.25, 0.25]
