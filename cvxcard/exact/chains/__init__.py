"""Change points: counted differences along a chain, solved by dynamic programming."""
