"""Bounds and proofs: the relaxation, branch and bound, the MIP rewriting. Internal."""
