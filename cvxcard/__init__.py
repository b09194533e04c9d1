"""Count nonzeros in CVXPY: add `card(x) <= K` to a model and solve with `method="card"`."""

import cvxpy as _cp

from cvxcard import algorithms, datasets, plot, portfolio, sets
from cvxcard.algorithms.own import Task
from cvxcard.atoms.card import card
from cvxcard.atoms.minimum_size import zero_or_at_least
from cvxcard.atoms.within import within
from cvxcard.errors import ModelError
from cvxcard.inspection.comparing import compare
from cvxcard.inspection.conditions import optimality
from cvxcard.inspection.explaining import explain
from cvxcard.inspection.exporting import to_mip
from cvxcard.result import Result
from cvxcard.solving import solve
from cvxcard.solving import solve_method as _solve_method
from cvxcard.sweeping.sweep import sweep

__version__ = "0.2.0"
__all__ = [
    "ModelError",
    "Result",
    "Task",
    "algorithms",
    "card",
    "compare",
    "datasets",
    "explain",
    "optimality",
    "plot",
    "portfolio",
    "sets",
    "solve",
    "sweep",
    "to_mip",
    "within",
    "zero_or_at_least",
]

_cp.Problem.register_solve("card", _solve_method)
