"""Finding CuPy and a GPU, and saying what is missing where there is none."""

import importlib
import os
import tempfile
from typing import Any

from gpufilt.core.extras import install_hint

_NO_DEVICE = 100  # cudaErrorNoDevice


class CudaUnavailableError(ValueError):
    """CUDA was asked for, but the package, the driver or the device is missing."""


def load_cupy() -> Any:
    try:
        try:
            return importlib.import_module("cupy")
        except OSError:
            # CuPy cannot be imported without a cache directory, and the usual one is not writable.
            os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="gpufilt-")
            return importlib.import_module("cupy")
    except (ImportError, OSError) as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if missing else f"does not load ({error})"
        raise CudaUnavailableError(
            f"CUDA needs the CuPy package, which {cause}: {install_hint('cuda')}"
        ) from None


def device_count() -> int:
    """The number of GPUs, which is at least one."""
    runtime = load_cupy().cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            raise CudaUnavailableError(
                f"CUDA needs an NVIDIA driver for CUDA 12 or later, and none answers ({error})"
            ) from None
        count = 0
    if count == 0:
        raise CudaUnavailableError(
            "the NVIDIA driver finds no CUDA device; check nvidia-smi and CUDA_VISIBLE_DEVICES"
        )
    return count


def describe_devices() -> dict[str, str]:
    runtime = load_cupy().cuda.runtime
    descriptions = {}
    for index in range(device_count()):
        gpu, driver = runtime.getDeviceProperties(index), runtime.driverGetVersion()
        descriptions[f"cuda:{index}"] = (
            f"{gpu['name'].decode()}, sm_{gpu['major']}{gpu['minor']}, "
            f"{gpu['totalGlobalMem'] / 2**30:.0f} GiB, "
            f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
        )
    return descriptions


def release_pools() -> None:
    try:
        count = device_count()
    except CudaUnavailableError:
        return
    cupy = load_cupy()
    for index in range(count):
        with cupy.cuda.Device(index):
            # Looking at a pool makes no context, so GPUs that were never used stay untouched.
            if cupy.get_default_memory_pool().total_bytes():
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
