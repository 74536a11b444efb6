"""Tidal tails: a further part of a population, which is kept only on evidence."""
