"""Pictures. Each function draws on `ax`, or on a new figure, and returns the matplotlib axes."""

from cvxcard.plot.portfolios import feasible_set, frontier, weights
from cvxcard.plot.solves import convergence, support, values

__all__ = ["convergence", "feasible_set", "frontier", "support", "values", "weights"]
