"""A run: what is checked before it, its result, and its folder."""
