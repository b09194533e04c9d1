"""The engine for a quadratic cost with linear constraints."""
