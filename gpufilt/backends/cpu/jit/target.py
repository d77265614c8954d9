"""The processor that kernels are compiled for. GPUFILT_CPU=generic selects the plainest one."""

import os
import platform

from llvmlite import binding


def _processor() -> tuple[str, str]:
    """LLVM's name for it, and its features."""
    if name := os.environ.get("GPUFILT_CPU", "").strip():
        if name != "generic":
            raise ValueError(f"GPUFILT_CPU must be 'generic' or not set, not {name!r}")
        return name, ""
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read the features on every system
        return binding.get_host_cpu_name(), ""


NAME, FEATURE_LIST = _processor()
FEATURES = frozenset(name[1:] for name in FEATURE_LIST.split(",") if name.startswith("+"))
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
VECTOR_BYTES = 64 if "avx512bw" in FEATURES else 32 if "avx2" in FEATURES else 16
REGISTERS = 16 if IS_X86 and VECTOR_BYTES < 64 else 32
CACHE_LINE = 64
