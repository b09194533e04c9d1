"""What `card`, `zero_or_at_least` and `within` mean, not how they are solved. Internal."""
