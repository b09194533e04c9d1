"""The fitter for few dense columns: a batch of supports by an interior-point method."""
