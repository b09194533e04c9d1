"""The fitter for any model: each support by the convex solver."""
