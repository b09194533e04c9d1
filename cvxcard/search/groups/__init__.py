"""The engine for groups: they are exchanged whole, and priced as blocks."""
