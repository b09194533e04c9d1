"""`auto`: starts, moves and acceptance. Internal."""
