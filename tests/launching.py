"""Starts Python and torchrun as a user would, on loopback only."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(sh|python|toml)\n(.*?)```", re.DOTALL)  # of the manual
ENVIRONMENT = {
    "PYTHONPATH": str(ROOT / "tests"),
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def start(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=os.environ | ENVIRONMENT, **options)


def finish(process, timeout=400):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.terminate()
    return process.returncode, out, err


def run(*arguments, **options):
    status, out, err = finish(start(*arguments, **options))
    assert status == 0, err[-3000:]
    return out


def torchrun(ranks, nodes=1):
    """The arguments that start each node."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    common = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        ranks,
        "--nnodes",
        nodes,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
        "--local-addr",
        "127.0.0.1",
    ]
    return [[*common, "--node-rank", node] for node in range(nodes)]
