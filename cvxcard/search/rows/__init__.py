"""The engines for counts over rows: outliers, and scenarios that may be violated."""
