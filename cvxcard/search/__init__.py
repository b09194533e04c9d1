"""The heuristics: a folder for each engine. They share `tableau`, `walks` and `cores`. Internal."""
