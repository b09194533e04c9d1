"""The compiled branch and bound, for a quadratic cost with linear constraints."""
