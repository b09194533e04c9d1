"""The convex terms: quadratics and losses are read as they are, and CVXPY lowers the rest."""
