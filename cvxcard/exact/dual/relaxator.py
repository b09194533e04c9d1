"""The perspective bound as a plug-in of the tree, for models of any size."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cvxcard.exact.dual.bounder import LARGEST_SET, Bounder, Care, Iterate
from cvxcard.exact.dual.dual_function import Bound
from cvxcard.exact.dual.extraction import with_more_diagonal
from cvxcard.exact.dual.separation import Choices, structure_of, written_splits
from cvxcard.exact.nodes.domain import Domain
from cvxcard.exact.nodes.plug_ins import Relaxed
from cvxcard.exact.nodes.work_limit import Budget, convex_work
from cvxcard.running.relaxation import relax
from cvxcard.utilities.arrays import Floats

# The root's accuracy decides how much is fixed for the whole tree.
_AT_THE_ROOT = Care(passes=30, rounds=8, steps=600, ridge=0.5, accuracy=0.01, keeps_budget=True)
_BELOW_IT = Care(passes=8, rounds=5, steps=100, ridge=0.0, accuracy=0.4)
_WHOLE = 1e-3  # a share this near to zero or one is not worth a branch


class LagrangianRelaxator:
    """For a model that `has_lagrangian`. It takes its first multipliers from the best point.

    With `extracting`, it looks for a larger diagonal than the user wrote apart.
    """

    def __init__(self, budget: Budget, extracting: bool = True) -> None:
        self._budget, self._run, self._extracting = budget, budget.run, extracting
        self._bounder: Bounder | None = None
        self._is_of_use = True

    def bound(self, domain: Domain, warm: tuple[Any, ...] | None) -> Relaxed | None:
        run, is_first = self._run, self._bounder is None
        if (bounder := self._prepared()) is None:
            return None
        choices = bounder.separation.choices(domain)
        if isinstance(warm, Iterate):
            found, iterate = bounder.bound(choices, warm, _BELOW_IT)
        elif isinstance(run.root, Iterate) and not bounder.is_extracted:
            found, iterate = bounder.bound(choices, run.root, _AT_THE_ROOT._replace(ridge=0.0))
        else:
            start = bounder.first_iterate(choices, _AT_THE_ROOT)
            found, iterate = bounder.bound(choices, start, _AT_THE_ROOT)
        if is_first and found.value < run.cutoff and not bounder.converged:
            self._is_of_use = not self._is_below_relaxation(found.value)
        if not self._is_of_use:
            return None
        self._is_of_use = len(iterate.columns) <= LARGEST_SET  # else no child would move

        separation = bounder.separation
        z, group = np.zeros(len(domain.lower)), separation.lagrangian.group[iterate.columns]
        z[: len(separation.rest)] = separation.rest
        z[iterate.columns] += iterate.z * iterate.group_shares[group]
        return Relaxed(
            found.value,
            z,
            scores=_scores(bounder, choices, iterate)[domain.rules.columns],
            warm=iterate,
            multipliers=(iterate.y[separation.rows], iterate.y[separation.limits]),
            fixing=self._fixed(bounder, domain, found)
            if -np.inf < found.value < run.cutoff
            else None,
        )

    @property
    def is_of_use(self) -> bool:
        return self._prepared() is not None

    def _prepared(self) -> Bounder | None:
        run = self._run
        if self._bounder is None and run.best and (structure := structure_of(run.model)):
            splits = written_splits(structure)
            if self._extracting:
                splits = [with_more_diagonal(self._budget, split) for split in splits]
            run.check_time()
            self._bounder = Bounder(self._budget, splits)
            self._is_of_use = self._bounder.is_useful
        return self._bounder if self._is_of_use else None

    def _is_below_relaxation(self, bound: float) -> bool:
        run = self._run
        if self._budget.allows_node(work := convex_work(run.model.program)):
            with self._budget.charging(work):
                relax(run)
        relaxed = run.relaxation.bound if run.relaxation else -np.inf
        return bound == -np.inf or bound < relaxed - (run.cost - run.cutoff)

    def _fixed(self, bounder: Bounder, domain: Domain, found: Bound) -> tuple[Domain, float]:
        """Reduced-cost fixing: drop each choice that alone would lift the bound to the cutoff."""
        cutoff = self._run.cutoff
        rises, group_rises = found.rises[:, domain.rules.columns], found.group_rises[:-1]
        too_dear = domain.allowed & (rises >= cutoff - found.value)
        needed = group_rises >= cutoff - found.value
        least = np.append(rises[too_dear], group_rises[needed]).min(initial=np.inf)
        counted = domain.counted.copy()
        counted[bounder.separation.groups[needed]] = True
        left = replace(domain, allowed=domain.allowed & ~too_dear, counted=counted)
        return left, max(found.value + least, cutoff)


def _scores(bounder: Bounder, choices: Choices, iterate: Iterate) -> Floats:
    """By column: what the couplings would charge for rounding it, or its undecided group."""
    problem = bounder.separation.lagrangian
    whole = iterate.on(np.arange(problem.size), problem.size)
    sizes = bounder.coupled_curvature * (whole.z / np.maximum(1 - whole.shares[0], _WHOLE)) ** 2
    own = np.where(choices.allowed, whole.shares, 0.0).max(axis=0)
    is_waiting = (choices.least_on < choices.most_on)[problem.group]
    share = np.where(is_waiting, whole.group_shares[problem.group], own)
    is_torn = (np.minimum(share, 1 - share) > _WHOLE) & (choices.allowed.sum(axis=0) > 1)
    return np.where(is_torn, sizes * share * (1 - share), 0.0) if is_torn.any() else sizes
