"""A released import path. The function lives in `miectorch.report.export`."""

from .report.export import export

__all__ = ["export"]
