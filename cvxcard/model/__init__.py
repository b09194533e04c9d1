"""The problem as arrays, in the user's own units. Internal."""
