"""The engine for counts that stand beside convex terms in one constraint."""
