"""Which integer columns a sub-MIP frees, while the others are held at a point.

RINS frees all on which the point and the relaxation disagree (Danna, Rothberg and Le Pape,
"Exploring Relaxation Induced Neighborhoods to Improve MIP Solutions"). This adds those that cost
least to move, and keeps the nearest to a seed, where two columns are near if they share a row.
That gives a window of periods, a few neighbouring depots, or one plant's whole day.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model.csr import row_of_entry, with_short_indices
from cvxcard.search.linear.milp import WHOLE, Milp
from cvxcard.utilities.arrays import Bools, Floats, Ints

_LOCAL = 0.3  # a row longer than this share of the integer columns says nothing on nearness
_CONTINUOUS = 1500  # free continuous columns; on a larger model the far ones are held too
_NUDGE = 1e-5  # well above the solver's tolerances, and too small to change which rows bind


class Neighbourhoods:
    def __init__(self, milp: Milp) -> None:
        self._milp, self._root, self._rng = milp, milp.root, milp.run.rng
        self.fractional = self.disputed(np.rint(milp.root.z))

    def disputed(self, z: Floats) -> Bools:
        return self._milp.integer & (np.abs(z - self._root.z) > WHOLE)

    def near_root(self, size: int) -> tuple[Floats, Floats]:
        """Bounds that free the fractional columns, and the next cheapest to move up to `size`."""
        enough = size <= self.fractional.sum()
        free = np.flatnonzero(self.fractional) if enough else self._ranked(self.fractional)[:size]
        return self._holding(np.rint(self._root.z), free)

    def around(self, z: Floats, size: int, pool: float) -> tuple[Floats, Floats]:
        """Bounds that free `size` integer columns near a disputed one, and hold the rest at z."""
        milp, disputed = self._milp, self.disputed(z)
        candidates = self._ranked(disputed)[: int(min(pool * max(disputed.sum(), size), len(z)))]
        distance, reached = self._distances(self._rng.choice(np.flatnonzero(disputed)))
        free = candidates[np.argsort(distance[candidates], kind="stable")[:size]]
        lower, upper = self._holding(z, free)
        continuous = np.flatnonzero((lower < upper) & ~milp.integer & reached)
        if len(continuous) > _CONTINUOUS:
            reach = max(distance[free].max(), np.sort(distance[continuous])[_CONTINUOUS])
            far = continuous[distance[continuous] > reach]
            lower[far] = upper[far] = z[far]
        return lower, upper

    def _ranked(self, first: Bools) -> Ints:
        columns = np.flatnonzero(self._milp.integer)
        return columns[np.argsort(np.where(first, -1.0, self._margins)[columns], kind="stable")]

    @cached_property
    def _margins(self) -> Floats:
        """For each integer column, the rate at which the bound rises as it leaves its value.

        Reduced costs say that only at a vertex that is not degenerate, and big-M rows make most of
        them zero. Moving every column a little off its bounds gives the true rates.
        """
        milp, program = self._milp, self._milp.program
        nudge = _NUDGE * (milp.integer & (program.lower < program.upper))
        inside = milp.relaxed.solve(program.lower + nudge, program.upper - nudge)
        return np.abs((inside if inside.solved else self._root).reduced)

    @cached_property
    def _graph(self) -> Any:
        """Columns and then rows, with an edge as long as its row for each matrix entry."""
        rows = self._milp.program.rows
        lengths, row = np.diff(rows.indptr), row_of_entry(rows)
        local = (lengths <= max(_LOCAL * self._milp.integer.sum(), 4))[row]
        edges = (lengths[row[local]] * 1.0, (rows.indices[local], rows.shape[1] + row[local]))
        graph = sp.csr_array(edges, shape=(sum(rows.shape),) * 2)
        return with_short_indices(sp.csr_array(graph + graph.T))

    def _distances(self, seed: int) -> tuple[Floats, Bools]:
        """From one column to each, and whether any path leads there."""
        from scipy.sparse.csgraph import dijkstra

        # By chance a long row is one step, which spans a period, or many, which follows a plant.
        rng, graph = self._rng, self._graph.copy()
        graph.data = graph.data ** rng.choice([0.0, 0.5, 1.0]) * (1 + rng.random(graph.nnz))
        distance = dijkstra(graph, indices=seed)[: self._milp.program.size]
        reached = np.isfinite(distance)
        distance[~reached] = distance[reached].max() + 1 + rng.random(np.sum(~reached))
        return distance, reached

    def _holding(self, z: Floats, free: Ints) -> tuple[Floats, Floats]:
        """Bounds that hold the other integer columns at z, and their entries in their pieces."""
        milp = self._milp
        program, rewriting, rules = milp.program, milp.rewriting, milp.run.model.rules
        held = milp.integer.copy()
        held[free] = False
        picked = np.arange(len(rules.low))[:, None] == rewriting.support(z)
        undecided = np.bincount(rewriting.slot, ~held[rewriting.binary], rules.size) > 0
        lower, upper = rules.hull(
            rules.present & (picked | undecided), program.lower, program.upper
        )
        return np.where(held, np.rint(z), lower), np.where(held, np.rint(z), upper)
