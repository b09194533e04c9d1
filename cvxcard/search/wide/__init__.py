"""The engine for a quadratic cost with a support of hundreds or thousands."""
