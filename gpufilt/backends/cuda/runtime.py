"""Finding CuPy and a GPU, and saying what is missing where there is none."""

import functools
import importlib
import os
import re
import tempfile
from typing import Any

from gpufilt.core.arrays import USED_GPUS
from gpufilt.core.extras import install_hint

_NO_DEVICE = 100  # cudaErrorNoDevice
_OLDEST_CUPY = (14, 2)
_LEAST_CAPABILITY = 75
_INSTALL = f"{install_hint('cuda')}, or take cuda13 for CUDA 13 and beside a PyTorch that uses it"


class CudaUnavailableError(ValueError):
    """CUDA was asked for, but the package, the driver or the device is missing."""


class UnusableGpuError(CudaUnavailableError):
    """There is a GPU, but something else is missing or too old."""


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
            f"CUDA needs the CuPy package, which {cause}: {_INSTALL}"
        ) from None


def version_of(cupy: Any) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2]))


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


def require_usable(index: int) -> None:
    """Raise unless our kernels can be compiled for that GPU. It makes no context there."""
    if obstacle := _obstacle(load_cupy(), index):
        raise UnusableGpuError(f"cuda:{index} cannot be used: {obstacle}")


@functools.cache
def _obstacle(cupy: Any, index: int) -> str | None:
    if version_of(cupy) < _OLDEST_CUPY:
        needed = ".".join(map(str, _OLDEST_CUPY))
        return f"CuPy {cupy.__version__} is too old, as {needed} or later is needed: {_INSTALL}"
    gpu = cupy.cuda.runtime.getDeviceProperties(index)
    if 10 * gpu["major"] + gpu["minor"] < _LEAST_CAPABILITY:
        return (
            f"the {gpu['name'].decode()} has compute capability {gpu['major']}.{gpu['minor']}, "
            f"and {_LEAST_CAPABILITY / 10} or more is needed"
        )
    try:
        cupy.cuda.nvrtc.getVersion()
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        return f"CuPy does not find the compiler, NVRTC ({cause}): {_INSTALL}"
    return None


def settle_on(index: int) -> None:
    """Make a GPU this thread's current one for good, unless the thread has used CUDA already.

    Leaving ``with Device(1)`` would go back to GPU 0, and since CUDA 12 that makes a context there.
    """
    cuda = load_cupy().cuda
    if not cuda.driver.ctxGetCurrent():
        cuda.Device(index).use()
    USED_GPUS.add(index)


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
    """Those of the GPUs that we have worked on, and of the caller's. Others get no context."""
    try:
        device_count()
    except CudaUnavailableError:
        return
    cupy = load_cupy()
    own = {cupy.cuda.Device().id} if cupy.cuda.driver.ctxGetCurrent() else set()
    for index in sorted(USED_GPUS | own):
        settle_on(index)
        with cupy.cuda.Device(index):
            cupy.fft.config.get_plan_cache().clear()
            cupy.get_default_memory_pool().free_all_blocks()
    if USED_GPUS or own:
        cupy.get_default_pinned_memory_pool().free_all_blocks()
