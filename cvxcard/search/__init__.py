"""The heuristics: a folder for each engine, and two for what they share. Internal."""
