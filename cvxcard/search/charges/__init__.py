"""Counts that stand beside convex terms in one constraint."""
