"""The heuristics: starts, and the local searches that improve a support. Internal."""
