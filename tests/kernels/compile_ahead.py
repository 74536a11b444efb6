"""Compiles the Triton kernels for one architecture, with no GPU. It needs a process without the interpreter."""

import sys

import triton
from triton.backends.compiler import GPUTarget

from miectorch.kernels.gpu import cluster, field

ARCHITECTURE = int(sys.argv[1])
# Compiling is slow, so the architectures take the shapes in turn: between them, each shape is built in both modes.
SHAPES = [(2, 5, 2), (3, 2, 1)][:: 1 if ARCHITECTURE == 80 else -1]

for per_source, shape in zip((False, True), SHAPES):
    for kernel, constants in (
        (cluster.cluster_kernel, cluster.constants(*shape, per_source)),
        (field.field_kernel, field.constants(5, per_source)),
    ):
        kinds = (
            ["*fp32"] * 3
            + ["*fp32" if per_source else "*fp64"]
            + ["i32"] * (len(kernel.arg_names) - len(constants) - 5)
            + ["fp32"]
        )
        signature = dict(zip(kernel.arg_names, kinds + ["constexpr"] * len(constants), strict=True))
        compiled = triton.compile(
            triton.compiler.ASTSource(kernel, signature, constants), target=GPUTarget("cuda", ARCHITECTURE, 32)
        )
        print(kernel.__name__, len(compiled.asm["cubin"]), f".target sm_{ARCHITECTURE}" in compiled.asm["ptx"])
