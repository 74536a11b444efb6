"""The Triton kernels. They follow the C++ ones step by step, on the same packed data."""

from .cluster import TritonClusterKernel
from .field import TritonFieldKernel

__all__ = ["TritonClusterKernel", "TritonFieldKernel"]
