"""The processor that kernels are compiled for. GPUFILT_CPU=generic selects the plainest one."""

import ctypes
import os
import platform
import sys
from pathlib import Path

import llvmlite

from gpufilt.backends.cpu.jit import cache

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_TELLING = (b"vendor_id", b"cpu family", b"model", b"flags")


def python_function(name: str) -> int:
    return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0


def _processor() -> list[str]:
    """LLVM's names for the system, the processor and its features."""
    name = os.environ.get("GPUFILT_CPU", "").strip()
    if name not in ("", "generic"):
        raise ValueError(f"GPUFILT_CPU must be 'generic' or not set, not {name!r}")
    entry = (identity := _identity()) and f"{cache.key_of(identity)}.cpu"
    if not (answer := entry and cache.read(entry)):
        answer = _ask_llvm().encode()
        if entry:
            cache.write(entry, answer)
    triple, *host = answer.decode().split("\n")
    return [triple, name, ""] if name else [triple, *host]


def _ask_llvm() -> str:
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system
        features = ""
    return f"{binding.get_process_triple()}\n{binding.get_host_cpu_name()}\n{features}"


def _identity() -> bytes | None:
    """What decides LLVM's answer, where that can be told without it. Machines may share a cache."""
    # NumPy has asked the processor itself, which under an emulator is not the one that Linux names.
    found = getattr(sys.modules.get("numpy._core._multiarray_umath"), "__cpu_features__", None)
    if sys.platform != "linux" or not IS_X86 or found is None:
        return None
    try:
        with Path("/proc/cpuinfo").open("rb", buffering=0) as file:
            first = file.read(4096).partition(b"\n\n")[0]
    except OSError:
        return None
    lines = [line for line in first.splitlines() if line.partition(b":")[0].strip() in _TELLING]
    facts = lines, found, llvmlite.__version__, sys.implementation
    return repr(facts).encode() if len(lines) == len(_TELLING) else None


TRIPLE, NAME, FEATURE_LIST = _processor()
FEATURES = frozenset(name[1:] for name in FEATURE_LIST.split(",") if name.startswith("+"))
VECTOR_BYTES = 64 if "avx512bw" in FEATURES else 32 if "avx2" in FEATURES else 16
REGISTERS = 16 if IS_X86 and VECTOR_BYTES < 64 else 32
CACHE_LINE = 64
