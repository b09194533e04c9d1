"""Expressions as affine maps of z, and the builder that collects them into a program."""
