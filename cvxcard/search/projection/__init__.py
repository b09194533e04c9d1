"""Sets that are known only by their projection."""
