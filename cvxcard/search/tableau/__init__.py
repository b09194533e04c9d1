"""Prices every add, drop and swap on a quadratic cost with linear constraints."""
