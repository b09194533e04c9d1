"""The check of a point against the user's own constraints."""
