"""Example data: a published case, seeded generators, and readers for OR-Library's files."""

from cvxcard.datasets.markets import FactorMarket, Market, factor_market, six_assets
from cvxcard.datasets.orlib import Prices, read_indtrack, read_port
from cvxcard.datasets.regression import Regression, Sensing, compressed_sensing, subset_regression

__all__ = [
    "FactorMarket",
    "Market",
    "Prices",
    "Regression",
    "Sensing",
    "compressed_sensing",
    "factor_market",
    "read_indtrack",
    "read_port",
    "six_assets",
    "subset_regression",
]
