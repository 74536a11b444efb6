"""Prints the registers and spills of the Triton kernels for one architecture, in a process without the interpreter."""

import sys

from miectorch.kernels.gpu import cluster, field
from miectorch.kernels.gpu.compiling import compile_ahead

ARCHITECTURE = int(sys.argv[1])
# Compiling is slow, so the architectures take the shapes in turn: between them, each shape is built in both modes.
SHAPES = [(2, 5, 2), (3, 2, 1)][:: 1 if ARCHITECTURE == 80 else -1]

for per_source, shape in zip((False, True), SHAPES):
    print(*compile_ahead(cluster.cluster_kernel, cluster.constants(*shape, per_source), ARCHITECTURE)[:2])
    print(*compile_ahead(field.field_kernel, field.constants(5, per_source), ARCHITECTURE)[:2])
