"""`optimality`: which of the papers' conditions a point meets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import cvxpy as cp

from cvxcard.bridge.reading import survey
from cvxcard.errors import ModelError
from cvxcard.inspection.at_point import AtPoint, Undecided
from cvxcard.sets.inputs import number
from cvxcard.utilities.tables import Table


def _meaning(text: str) -> bool | None:
    return field(default=None, metadata={"meaning": text})


@dataclass(frozen=True, repr=False)
class Optimality:
    """Each attribute is True, False, or None if it does not apply or was not decided in time.

    Attributes:
        feasible: The point meets every constraint.
        best_on_support: No point with the same zeros is better.
        palm_4: The KKT conditions (4) of the PALM paper hold on some K entries with the support.
        palm_2_3: They hold on all such, so theorem 2.3 (with prices, 2.4) shows a local minimum.
        rp_2: Theorem 2 of the RP paper shows a local minimum: best on a support of exactly K.
        rp_4: Its theorem 4 does: a KKT point of (RP) with exactly K nonzeros. It needs x >= 0.
        dc_5_to_7: The KKT conditions (5) to (7) of the DC paper hold for the relaxation (P_t).
        swap_improves: Taking in one entry or group, dropping one, or both, gives a better value.
    """

    feasible: bool | None = _meaning("meets every constraint")
    best_on_support: bool | None = _meaning("no point with the same zeros is better")
    palm_4: bool | None = _meaning("KKT point on some K entries that hold the support")
    palm_2_3: bool | None = _meaning("KKT point on all of them, so a local minimum")
    rp_2: bool | None = _meaning("best on exactly K nonzeros, so a local minimum")
    rp_4: bool | None = _meaning("KKT point of (RP) with exactly K nonzeros")
    dc_5_to_7: bool | None = _meaning("KKT point of (P_t)")
    swap_improves: bool | None = _meaning("one entry in, one out, or both, is better")
    _notes: dict[str, str] = field(default_factory=dict, compare=False)

    def _table(self) -> Table:
        rows = [
            [
                item.name,
                {True: "yes", False: "no", None: "-"}[getattr(self, item.name)],
                ": ".join(filter(None, (item.metadata["meaning"], self._notes.get(item.name)))),
            ]
            for item in fields(self)
            if item.metadata
        ]
        return Table(["condition", "holds", "meaning"], rows, words=(0, 1, 2))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def optimality(
    problem: cp.Problem,
    *,
    t: float | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = 10.0,
) -> Optimality:
    """Which optimality conditions the variables' present values meet. Nothing is changed.

    Args:
        problem: A problem that holds `card` or `zero_or_at_least`.
        t: The parameter of the DC paper's (P_t). By default it lies below every nonzero.
        tolerance: The relative gain in the value from which a point counts as better.
        time_limit: A cap in seconds. What is not decided by then is None.

    Returns:
        An `Optimality`, which prints as a table.

    Raises:
        ModelError: If a variable has no value, or the problem is not convex on a fixed support.
    """
    survey.require_problem(problem)
    if number(tolerance, "tolerance") < 0 or (t is not None and number(t, "t") <= 0):
        raise ModelError(
            f"Give a tolerance of 0 or more and a positive t, not {tolerance} and {t}."
        )
    point = AtPoint(problem, tolerance, time_limit)
    tests: dict[str, Callable[[], bool]] = {
        "feasible": lambda: point.feasible,
        "best_on_support": point.is_best_on_support,
        "rp_2": lambda: point.spare() == 0 and point.is_best_on_support(),
        "rp_4": point.is_kkt_of_rp,
        "dc_5_to_7": lambda: point.is_kkt_of_dc(t),
        "palm_4": lambda: point.is_kkt_on_completions(any),
        "palm_2_3": lambda: point.is_kkt_on_completions(all),
        "swap_improves": point.has_better_swap,
    }
    found = {}
    for name, test in tests.items():
        try:
            found[name] = bool(test())
        except Undecided as reason:
            point.notes[name] = str(reason)
    return Optimality(**found, _notes=point.notes)
