"""Plumbing that knows no astronomy: atomic files, helper processes, progress, records and text decoding."""
