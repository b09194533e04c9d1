"""The engine for any convex model: a convex solver judges each support."""
