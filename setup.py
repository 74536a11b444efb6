"""Builds the CPU kernel, once per instruction set. Metadata is in setup.cfg."""

import platform
from glob import glob

from setuptools import Extension, find_packages, setup

FLAGS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS["avx2"] = ["-mavx2", "-mfma"]
    FLAGS["avx512"] = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"]
COMMON = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread"]

setup(
    packages=[
        *find_packages(include=["miectorch*"]),
        *(f"miectorch.{name}" for name in find_packages(include=["kernels*"])),
    ],
    ext_modules=[
        Extension(
            f"miectorch.kernels.cpu._{name}",
            sources=[f"kernels/cpu/{name}.cpp"],
            depends=sorted(glob("kernels/cpu/*.h")),
            extra_compile_args=COMMON + flags,
            extra_link_args=["-pthread"],
            language="c++",
            py_limited_api=True,  # loaded with ctypes, so one build serves every Python
            optional=True,  # without a compiler the package still installs, and runs on the torch modules
        )
        for name, flags in FLAGS.items()
    ],
    options={"build_ext": {"parallel": 3}, "bdist_wheel": {"py_limited_api": "cp311"}},
)
