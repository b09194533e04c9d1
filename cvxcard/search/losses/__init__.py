"""The engine for sums of losses, kinks and caps on norms."""
