"""Ways to a first point, or to one that swaps do not reach."""
