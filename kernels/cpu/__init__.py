"""The C++ kernels: fused, threaded, and vectorised across sources."""

from .cluster import CpuClusterKernel
from .field import CpuFieldKernel
from .library import instruction_sets

__all__ = ["CpuClusterKernel", "CpuFieldKernel", "instruction_sets"]
