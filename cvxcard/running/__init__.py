"""The state of one solve: its options, clock, best points, bound and verdict. Internal."""
