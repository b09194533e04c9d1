"""Tabu search on a tableau, and the restart loop and budget that all local searches share."""
