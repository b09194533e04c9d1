"""Small things that every layer uses. Internal."""
