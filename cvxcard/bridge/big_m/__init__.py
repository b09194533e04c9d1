"""The booleans of a hand-written big-M model, read as rules."""
