"""Solves over a grid of Parameter values. Internal; `cvxcard.sweep` is the way in."""
