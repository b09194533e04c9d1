"""The engine for a log-determinant: graphs, sensors and designs."""
