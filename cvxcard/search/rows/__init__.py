"""Counts over rows: outliers, and scenarios that may be violated."""
