"""A ratio as a series of ordinary models, each of which weighs the gain against the risk."""
