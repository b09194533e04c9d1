"""The battery's checks, in each of its spellings, on every kind of link."""

import cvxpy as cp
import numpy as np
import pytest
import test_battery
from battery import RULES, Case

from cvxcard import zero_or_at_least


def _limited(m, **counted):
    on = m.count(m.x, **counted)
    m.require(cp.sum(on) <= m.k)
    return on


def _parents(m, **counted):
    on, children = _limited(m, **counted), np.arange(2, m.n)
    m.require(on[children] <= on[m.rng.integers(0, children)])


def _either_parent(m):
    on = _limited(m)
    m.require(on[4:] <= on[m.rng.integers(0, 2, m.n - 4)] + on[m.rng.integers(2, 4, m.n - 4)])


def _priced_parents(m):
    on = m.count(m.x)
    m.require(on[1:] <= on[np.arange(m.n - 1) // 2])
    return 0.01 * cp.sum(on)


def _spacing(m):
    on = _limited(m)
    m.require(on[:-2] + on[1:-1] + on[2:] <= 1)


def _ties(m):
    _limited(m)
    m.require(m.x[:4] == m.x[4:8], m.x[8:10] == m.x[10:12] + m.x[12:14])


def _products(m, whole):
    """Pairs of switches earn or cost something together."""
    on, both = m.integer(m.n, 1), m.integer(6, 1) if whole else m.variable(6, 0)
    left, right = on[:6], on[m.rng.integers(6, m.n, 6)]
    m.require(m.x <= 2 * on, -m.x <= 2 * on, cp.sum(on) <= m.k)
    m.require(both <= left, both <= right, both >= left + right - 1)
    return m.rng.normal(0, 0.02, 6) @ both


def _share(m):
    size = 0.17 * cp.sum(m.x)
    if m.spelling.counts == "card":
        m.rows.append(zero_or_at_least(m.x, size))
    else:
        m.require(m.x >= size - 6 * (1 - m.count(m.x)))


RULES |= {
    "parents": _parents,
    "sized parents": lambda m: _parents(m, size=0.1),
    "either parent": _either_parent,
    "priced parents": _priced_parents,
    "spacing": _spacing,
    "ties": _ties,
    "whole products": lambda m: _products(m, whole=True),
    "products": lambda m: _products(m, whole=False),
    "share": _share,
}
CASES = [
    Case("positive", "squares", "", "parents"),
    Case("box", "logistic", "", "parents"),
    Case("simplex", "linear", "risk", "parents"),
    Case("box", "form", "", "sized parents"),
    Case("simplex", "factors", "rows", "either parent"),
    Case("box", "absolute", "", "priced parents"),
    Case("box", "squares", "", "spacing"),
    Case("positive", "huber", "", "ties"),
    Case("box", "squares", "", "whole products"),
    Case("positive", "form", "", "products"),
    Case("positive", "squares", "", "share"),
]


def judged_with_tiny_parents(case, solved, judged=test_battery.judged):
    """A boolean may be on beside a zero. The judge counts nonzeros, so that zero becomes tiny."""
    if "parent" in case.rule and solved.spelling.counts == "booleans":
        (x, unit), (on, _) = solved.variables[0], solved.integers[0]
        x.value = np.where(np.abs(x.value) < 1e-12 * unit, 1e-10 * unit * on.value, x.value)
    return judged(case, solved)


@pytest.mark.filterwarnings("ignore:No installed solver", "ignore:The MIP rewriting needs")
@pytest.mark.parametrize("seed", test_battery.SEEDS)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_no_point_beats_a_claim_on_linked_entries(case, seed, monkeypatch):
    monkeypatch.setattr(test_battery, "judged", judged_with_tiny_parents)
    test_battery.test_no_point_beats_a_claim(case._replace(seed=seed))
