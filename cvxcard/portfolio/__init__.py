"""Mean and variance under a limit on holdings: returns, frontiers and the feasible set."""

from cvxcard.portfolio.frontiers import frontier, max_sharpe, return_range
from cvxcard.portfolio.sampling import feasible_set
from cvxcard.portfolio.table import Portfolios

__all__ = ["Portfolios", "feasible_set", "frontier", "max_sharpe", "return_range"]
