"""A user's own method: a function of a `Task`, which yields its iterates."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cvxcard.algorithms.copies import Copies
from cvxcard.algorithms.costs import cost_of, largest_curvature
from cvxcard.algorithms.endgame import finish, repair
from cvxcard.algorithms.first_iterates import relaxed_start
from cvxcard.algorithms.obstacles import integer_obstacle
from cvxcard.algorithms.operators import Region
from cvxcard.algorithms.regions import region_of
from cvxcard.algorithms.scale import typical_curvature
from cvxcard.errors import ModelError
from cvxcard.model.model import Model
from cvxcard.running.algorithm import Algorithm
from cvxcard.running.relaxation import relax
from cvxcard.running.run import Run
from cvxcard.utilities.arrays import Floats


class Task:
    """A problem in arrays, as a method of your own is given it: `algorithm=my_method`.

    A point is one flat array. It holds the variables in the order of `problem.variables()`, each
    flattened by columns, and then any entries that stand for other expressions. A solve makes it.

    Attributes:
        rng: A NumPy generator, drawn from the option `seed`.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._size = run, run.model.without_smooth_terms.size
        self._cost, self._copies = cost_of(run.model), Copies(run.model)
        self.rng, self._has_solved = run.rng, False

    @property
    def start(self) -> Floats:
        """The variables' values under `warm_start=True`; otherwise the convex relaxation."""
        z = self._run.start if self._run.start is not None else relaxed_start(self._run)
        return np.zeros(self._size) if z is None else z[: self._size].copy()

    @cached_property
    def lipschitz(self) -> float:
        """The cost's largest curvature at the start. One over it is a safe step on a quadratic."""
        run = self._run
        return largest_curvature(run, self._cost, self.start) or typical_curvature(run.model)

    def cost(self, x: Floats) -> float:
        """The convex cost to minimise, without prices and up to a constant. A lone norm is squared.

        Args:
            x: A point.
        """
        return self._cost.evaluate(self._point(x, "cost was given"), np.empty(self._size))

    def gradient(self, x: Floats) -> Floats:
        """The gradient of `cost`.

        Args:
            x: A point.
        """
        self._cost.evaluate(self._point(x, "gradient was given"), gradient := np.empty(self._size))
        return gradient

    def project(self, x: Floats, step: float = 0.0) -> Floats:
        """The projection onto the rules, with the counted entries' bounds, and then onto each set.

        Args:
            x: A point.
            step: With prices, the result minimises |y - x|^2 / 2 + step * (the prices paid).
        """
        if not step >= 0:
            raise ModelError(f"project takes a step of 0 or more, not {step!r}.")
        self._run.iterate = self._copies.placed(y := self._point(x, "project was given"))
        return self._copies.in_turn(y, step)

    def project_convex(self, x: Floats) -> Floats:
        """The nearest point that meets the convex constraints.

        Args:
            x: A point.
        """
        x, y = self._point(x, "project_convex was given"), np.empty(self._size)
        if not self._convex.project(x, y):
            raise _NoPoint
        return y

    def solve(self, x: Floats) -> Floats | None:
        """The best point on the support nearest to `x`; None if there is none.

        The point is kept, and is the answer unless a better one is found.

        Args:
            x: A point.
        """
        self._has_solved = True
        point = finish(self._run, self._copies.placed(self._point(x, "solve was given")))
        found = point.solution.solved and self._run.model.rules.allows(point.support)
        return point.solution.z[: self._size].copy() if found else None

    @cached_property
    def _convex(self) -> Region:
        return region_of(self._run, self._run.model.without_smooth_terms)

    def _point(self, x: Any, source: str) -> Floats:
        """A checked copy. The time limit is heeded here, since every use of the task passes by."""
        self._run.check_time(grace=True)
        array = np.asarray(x)
        if array.shape != (self._size,) or array.dtype.kind not in "fiub":
            kind = f"shape {array.shape}" if array.dtype.kind in "fiub" else f"a {type(x).__name__}"
            raise ModelError(
                f"A point is a flat array of {self._size} real numbers, as `task.start` is, but "
                f"{source} {kind}."
            )
        if not np.isfinite(array).all():
            raise ModelError(
                f"The method has diverged: {source} NaN or infinity. Try a shorter step."
            )
        return array.astype(float)

    def _record(self, x: Floats) -> None:
        model = self._run.model
        miss = np.abs(self._copies.in_turn(x.copy(), 0.0) - x).max()
        price = model.rules.price(model.rules.support_of(x, model.negligible))
        miss = max(miss, model.without_smooth_terms.violation(x))
        self._run.record(self._copies.placed(x), self.cost(x) + price, miss)


class _NoPoint(Exception):
    """The convex constraints seem to have no point, so the method cannot go on."""


class Own(Algorithm):
    def __init__(self, method: Callable[[Task], Any]) -> None:
        self._method, name = method, getattr(method, "__name__", type(method).__name__)
        # These two names promise a search and a proof.
        vars(self)["name"] = f"own {name}" if name in ("auto", "exact") else name
        try:
            inspect.signature(method).bind(None)
        except TypeError:
            raise ModelError(
                f"A method of your own takes one argument, a cvxcard.Task: write `def {name}(task)`"
                ", and give any others defaults."
            ) from None
        except ValueError:  # a built-in callable shows no signature
            pass

    def _obstacle(self, model: Model) -> str | None:
        return integer_obstacle(model)

    def _describe(self, model: Model) -> str:
        return "A method of your own."

    def _run(self, run: Run) -> None:
        task, x = Task(run), None
        try:
            outcome = self._method(task)
            for given in _points(outcome):
                task._record(x := task._point(given, f"{self.name} gave"))
        except _NoPoint:
            relax(run)
            return
        if x is not None:
            finish(run, z := task._copies.placed(x))
            repair(run, z)
        elif not task._has_solved:
            raise ModelError(
                f"{self.name} gave no point. Yield each iterate, or return the last one."
            )


def _points(outcome: Any) -> Iterator[Any]:
    """What a method yields, and then what it returns."""
    steps: Any = outcome
    last = (yield from steps) if isinstance(outcome, Iterator) else outcome
    if last is not None:
        yield last
