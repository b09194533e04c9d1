"""The engine for sets that are known only by their projection."""
