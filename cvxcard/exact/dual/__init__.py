"""Perspective bounds from the dual side, on the data as it is given. Nothing here is compiled."""
