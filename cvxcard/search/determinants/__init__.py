"""Costs with a log-determinant: graphs, sensors and designs."""
