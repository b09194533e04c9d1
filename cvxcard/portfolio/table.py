"""A table of portfolios in the plane of risk and return."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cvxcard.errors import ModelError
from cvxcard.utilities.arrays import Bools, Floats, Ints
from cvxcard.utilities.optional import require
from cvxcard.utilities.tables import Table, cell_for, shortened


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Portfolios:
    """One portfolio a row. A row without a solution holds NaN.

    Attributes:
        k: The limit on holdings.
        target: The least return that was asked for; NaN outside a frontier.
        returns: The mean return.
        risk: The standard deviation of the return.
        status: As in a `Result`.
        gap: As in a `Result`, so for the variance or the Sharpe ratio; NaN in a sample.
        joined: Whether the frontier runs on to this row from the one before, without a break.
        assets: The pandas labels of the assets, or None.
    """

    k: Ints
    target: Floats
    returns: Floats
    risk: Floats
    status: np.ndarray
    gap: Floats
    joined: Bools
    assets: Any
    _weights: Floats

    @property
    def weights(self) -> Any:
        """Rows by assets: a DataFrame if the data had pandas labels, and otherwise an array."""
        if self.assets is None:
            return self._weights.copy()
        return require("pandas", "weights").DataFrame(self._weights.copy(), columns=self.assets)

    @property
    def holdings(self) -> Ints:
        """The number of assets held."""
        return np.sum(np.abs(self._weights) > 0, axis=1)

    def at(self, k: int) -> Portfolios:
        """The rows of one limit.

        Args:
            k: One of the limits in the table.
        """
        if k not in self.k:
            raise ModelError(f"There are no rows with k={k}. Choose from {self._limits()}.")
        names = [field.name for field in fields(self) if field.name != "assets"]
        return replace(self, **{name: getattr(self, name)[self.k == k] for name in names})

    def to_frame(self) -> Any:
        """The table in pandas, with the same rows as `weights`."""
        names = ("k", "target", "returns", "risk", "holdings", "status", "gap", "joined")
        columns = {name: getattr(self, name) for name in names}
        return require("pandas", "to_frame()").DataFrame(columns)

    def __len__(self) -> int:
        return len(self.k)

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        statuses = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        return f"Portfolios({self._weights.shape[1]} assets, k in {self._limits()}: {statuses})"

    def _repr_html_(self) -> str:
        columns = (self.k, self.target, self.returns, self.risk, self.holdings)
        rows = [
            [*(cell_for(column[row]) for column in columns), str(status), cell_for(gap, ".2%")]
            for row, (status, gap) in enumerate(zip(self.status, self.gap, strict=True))
        ]
        head = ["k", "target", "returns", "risk", "holdings", "status", "gap"]
        return Table(head, shortened(rows), words=(5,)).html()

    def _limits(self) -> list[int]:
        return np.unique(self.k).tolist()
