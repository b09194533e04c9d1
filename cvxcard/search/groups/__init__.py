"""Tabu search over groups: they are exchanged whole, and priced as blocks."""
