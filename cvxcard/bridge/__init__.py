"""Every use of CVXPY's internals: parsing, lowering, checking and writing back. Internal."""
