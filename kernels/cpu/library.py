"""Finds the compiled libraries and picks the widest that this CPU runs."""

import ctypes
from functools import cache
from importlib.util import find_spec


@cache
def _open(name: str) -> ctypes.CDLL | None:
    spec = find_spec(f"{__package__}._{name}")
    return ctypes.CDLL(spec.origin) if spec and spec.origin else None


def instruction_sets() -> list[str]:
    """The builds that exist and run here, fastest first. Empty when the install had no compiler."""
    baseline = _open("baseline")
    if baseline is None:
        return []
    wide = [name for name in ("avx512", "avx2") if getattr(baseline, f"miec_runs_{name}")() and _open(name)]
    return [*wide, "baseline"]


def load(instruction_set: str | None = None) -> ctypes.CDLL:
    """The library for `instruction_set`, or the fastest."""
    available = instruction_sets()
    if not available:
        raise OSError("the C++ kernel was not built; install g++ or clang++, then install miectorch again")
    library = _open(instruction_set or available[0]) if instruction_set in (None, *available) else None
    if library is None:
        raise OSError(f"this CPU runs {', '.join(available)}, not {instruction_set}")
    return library


def call_type(pointers: int, integers: int, doubles: int) -> type[ctypes.Structure]:
    """A C struct of that many pointers, int64 and doubles, as the kernels' arguments are."""
    kinds = [ctypes.c_void_p] * pointers + [ctypes.c_int64] * integers + [ctypes.c_double] * doubles
    return type("Call", (ctypes.Structure,), {"_fields_": [(f"f{i}", kind) for i, kind in enumerate(kinds)]})
