"""Writes the tables, the methods and the references of a paper."""

from .writing import export

__all__ = ["export"]
