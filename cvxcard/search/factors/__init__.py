"""The search for a diagonal plus a few factors, which works in the factors' dimension."""
