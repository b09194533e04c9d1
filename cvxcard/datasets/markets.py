"""Means and covariances of asset returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxcard.datasets.sizes import whole
from cvxcard.utilities.arrays import Floats


class Market(NamedTuple):
    """The mean and the covariance of the assets' returns.

    Attributes:
        mean: One mean return for each asset.
        cov: The covariance, assets x assets.
    """

    mean: Floats
    cov: Floats


@dataclass(frozen=True, eq=False)
class FactorMarket:
    """A market whose covariance is `loadings @ loadings.T + diag(specific ** 2)`.

    Attributes:
        mean: One mean return for each asset.
        loadings: The exposures, assets x factors.
        specific: Each asset's own standard deviation.
    """

    mean: Floats
    loadings: Floats
    specific: Floats

    def __iter__(self) -> Iterator[Floats]:
        """It unpacks as a `Market` does: `mean, cov = market`."""
        return iter((self.mean, self.cov))

    @cached_property
    def cov(self) -> Floats:
        """The n x n covariance, formed on first use."""
        cov = self.loadings @ self.loadings.T
        cov[np.diag_indices_from(cov)] += self.specific**2
        return cov


def six_assets() -> Market:
    """The `Market` of the PSPG paper's "simple case" (section 5), small enough to check by hand."""
    mean = np.array([21, 40, -34, -28, -5, 6]) / 1000
    cov = np.array(
        [
            [38, 20, 17, 14, 19, 17],
            [20, 43, 15, 13, 21, 14],
            [17, 15, 34, 11, 14, 14],
            [14, 13, 11, 44, 14, 11],
            [19, 21, 14, 14, 40, 14],
            [17, 14, 14, 11, 14, 46],
        ]
    )
    return Market(mean, cov / 1000)


def factor_market(n: int, factors: int = 5, *, seed: int = 0) -> FactorMarket:
    """Simulated weekly returns of `n` stocks. The first factor is the market, which all follow.

    Args:
        n: The number of stocks.
        factors: The number of factors, the market included.
        seed: One seed gives one market.

    Returns:
        A `FactorMarket`.
    """
    n, factors = whole(n, "n"), whole(factors, "factors")
    rng = np.random.default_rng(whole(seed, "seed", 0))
    beta = rng.normal(1.0, 0.3, n)
    styles = rng.normal(0.0, 0.018 / np.sqrt(factors), (n, factors - 1))
    specific = rng.uniform(0.015, 0.05, n)
    mean = 0.0015 * beta + rng.normal(0.0005, 0.0015, n)  # risk earns a premium
    return FactorMarket(mean, np.column_stack([0.02 * beta, styles]), specific)
