"""Gaia's known errors: which release a table is from, what is known to be wrong with it, and the corrections."""
