"""The local search on quadratic models, for any convex cost."""
