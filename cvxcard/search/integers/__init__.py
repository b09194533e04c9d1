"""The search for integer variables under a curved cost: whole shares, lots and levels."""
