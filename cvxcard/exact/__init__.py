"""Bounds and proofs: one branch and bound, its plug-ins, and the closed forms. Internal."""
