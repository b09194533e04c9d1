"""Ways to look at a problem that leave it as it was."""
