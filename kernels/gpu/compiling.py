"""Compiles the kernels for an architecture, with no GPU at hand. It needs a process without Triton's interpreter."""

import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from .launching import WARPS


class Compiled(NamedTuple):
    """What a thread takes, by NVIDIA's assembler, and how long compiling took."""

    registers: int
    spilled_bytes: int
    seconds: float


def compile_ahead(kernel: Any, constants: dict[str, Any], architecture: int) -> Compiled:
    """Either kernel with its `constants`, for an `architecture` such as 80. Triton's cache may shorten the time."""
    arrays = ["*fp32"] * 3 + ["*fp32" if constants["PER_SOURCE"] else "*fp64"]
    scalars = [each.annotation_type for each in kernel.params[len(arrays) : -len(constants)]]
    signature = dict(zip(kernel.arg_names, arrays + scalars + ["constexpr"] * len(constants), strict=True))
    start = time.perf_counter()
    source, target = triton.compiler.ASTSource(kernel, signature, constants), GPUTarget("cuda", architecture, 32)
    ptx = triton.compile(source, target=target, options={"num_warps": WARPS}).asm["ptx"]
    seconds = time.perf_counter() - start
    assembler = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        name = re.findall(rf"\.target (sm_{architecture}\w?)", ptx)[0]
        command = [str(assembler), "-v", "--gpu-name", name, "kernel.ptx"]
        said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    registers, spilled = (
        int(re.findall(pattern, said)[0]) for pattern in (r"(\d+) registers", r"(\d+) bytes spill stores")
    )
    return Compiled(registers, spilled, seconds)
