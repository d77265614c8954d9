"""The processor that Numba compiles for, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can change."""

from numba.core import codegen, config

_ENABLED = (
    config.CPU_FEATURES if config.CPU_FEATURES is not None else codegen.get_host_cpu_features()
)

FEATURES = frozenset(name[1:] for name in _ENABLED.split(",") if name.startswith("+"))
VECTOR_BYTES = 64 if "avx512bw" in FEATURES else 32 if "avx2" in FEATURES else 16
CACHE_LINE = 64
