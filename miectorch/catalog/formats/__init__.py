"""The first step of reading: bytes to tables."""
