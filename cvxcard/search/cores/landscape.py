"""A structure laid out by column, so that the problem on any support is gathered at once."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcard.model.folding import Hinges
from cvxcard.model.losses import Loss
from cvxcard.model.model import Model
from cvxcard.model.structure import Structure
from cvxcard.search.cores.kink_table import kink_table
from cvxcard.search.cores.sides import sides_of
from cvxcard.utilities.arrays import Floats, Ints, dense


class Features:
    """The transpose of a loss's matrix, with a row for each column of z."""

    def __init__(self, source: Loss | Hinges, origin: Floats) -> None:
        self._columns, matrix = source.columns, source.matrix
        self._rows: Any = sp.csr_array(matrix.T) if sp.issparse(matrix) else matrix.T.copy()
        self._place = np.full(len(origin), -1)
        self._place[source.columns] = np.arange(len(source.columns))
        self.entries = matrix.size
        self.at_origin = source.offset + origin[source.columns] @ self._rows

    def on(self, columns: Ints) -> Floats:
        """Dense, with the shape of `columns` and then the residuals."""
        places = self._place[columns]
        rows = dense(self._rows[places.ravel()]).reshape(*places.shape, len(self.at_origin))
        rows[places < 0] = 0.0
        return rows

    def times(self, vectors: Floats) -> Floats:
        """The product of each of `vectors`, over the residuals, with every column."""
        product = np.zeros((len(vectors), len(self._place)))
        product[:, self._columns] = vectors @ self._rows.T
        return product

    def squares_times(self, weights: Floats) -> Floats:
        product = np.zeros(len(self._place))
        product[self._columns] = self._squares @ weights.astype(np.float32)
        return product

    @cached_property
    def _squares(self) -> Any:
        return self._rows.astype(np.float32) ** 2  # they only screen columns


class Landscape:
    """Steps are measured from the `origin`, at which every counted column rests."""

    def __init__(self, model: Model, structure: Structure) -> None:
        program, rules = structure.program, model.rules
        self.structure, self.program, self.rules = structure, program, rules
        self.sizes = model.program.scaling.columns[: program.size]
        self.origin = np.clip(0.0, *rules.bounds(rules.rest(), program.lower, program.upper))
        uncounted = program.lower < program.upper
        uncounted[rules.columns] = False
        self.uncounted = np.flatnonzero(uncounted)
        self.sides = sides_of(structure, self.sizes)
        self.kinks = kink_table(structure.kinks, self.sides)
        self.losses = [Features(loss, self.origin) for loss in structure.losses]
        self.hinges = [Features(hinges, self.origin) for hinges in structure.hinges]
        self.hinge_weights = [self.sides.weights(hinges.weights) for hinges in structure.hinges]
        self.residuals = sum(len(part.at_origin) for part in (*self.losses, *self.hinges))

        # The cost, then each side, then each cap: their values and gradients at the origin.
        origin, caps = self.origin, structure.caps
        slopes = [cap.hessian.dot(origin) + cap.linear for cap in caps]
        self.slopes = np.vstack([program.gradient(origin), self.sides.matrix, *slopes])
        self.levels = np.concatenate(
            [
                [program.cost(origin)],
                self.sides.matrix @ origin - self.sides.limit,
                [
                    origin @ (s + c.linear) / 2 + c.constant
                    for s, c in zip(slopes, caps, strict=True)
                ],
            ]
        )
        self.levels[: 1 + self.sides.budgets] += self.kinks.totals(origin)
        self.equal = np.append(self.sides.equal, np.zeros(len(caps), bool))

    def moving(self, support: Ints) -> tuple[Ints, Floats, Floats]:
        """The slots of the counted columns that a support lets move, and their bounds."""
        rules = self.rules
        slots = np.flatnonzero(rules.away_from_rest(support))
        return slots, rules.low[support[slots], slots], rules.high[support[slots], slots]
