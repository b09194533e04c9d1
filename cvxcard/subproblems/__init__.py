"""Convex solves: built once and updated, and solves on a support. Internal."""
