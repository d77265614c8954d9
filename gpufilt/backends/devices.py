"""Finding devices, moving arrays between them, and releasing their memory."""

import re
import sys
from contextlib import suppress
from typing import Any

from gpufilt.backends.caches import clear_caches
from gpufilt.backends.cuda.runtime import (
    CudaUnavailableError,
    UnusableGpuError,
    device_count,
    load_cupy,
    release_pools,
    require_usable,
)
from gpufilt.core.arrays import USED_GPUS, Array, clean, on_gpu, plain_bools
from gpufilt.core.dtypes import supported
from gpufilt.core.interchange import adopt
from gpufilt.core.notices import warn


def devices() -> list[str]:
    """The devices that can be used: ``"cpu"``, then ``"cuda:0"`` and so on."""
    return ["cpu", *_survey()[0]]


def _survey() -> tuple[list[str], list[str]]:
    """The GPUs that can be used, and what is wrong with the others."""
    usable, obstacles = [], []
    with suppress(CudaUnavailableError):
        for index in range(device_count()):
            try:
                require_usable(index)
                usable.append(f"cuda:{index}")
            except UnusableGpuError as error:
                obstacles.append(str(error))
    return usable, obstacles


def resolve_device(device: str) -> str:
    """``device`` as one of ``devices()``. If CUDA is asked for and missing, say what is missing."""
    match = isinstance(device, str) and re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", device)
    if not match:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    if device == "cpu":
        return device
    if match[1] is None:
        usable, obstacles = _survey()
        if usable:
            return usable[0]
        if device == "auto":
            for obstacle in obstacles[:1]:
                warn(f"using the CPU, as {obstacle}")
            return "cpu"
    index, count = int(match[1] or 0), device_count()
    if index >= count:
        raise CudaUnavailableError(f"there is no {device}; the devices are {', '.join(devices())}")
    require_usable(index)
    return f"cuda:{index}"


def to_device(array: Any, device: str = "auto") -> Array:
    """Move an array to a device, without a copy if it is there already.

    Parameters
    ----------
    array : array
        A NumPy, CuPy or DLPack array, or anything that NumPy reads as one.
    device : str
        ``"cpu"``, ``"cuda:N"``, or ``"auto"`` for a GPU if there is one.

    Returns
    -------
    array
        A NumPy array on the CPU, a CuPy array on a GPU.
    """
    target = resolve_device(device)
    array = adopt(array, "array")
    if on_gpu(array):
        if device == "auto" or target == f"cuda:{array.device.id}":
            return array
        with array.device:
            # The host is the one route between two GPUs that needs no peer access.
            array = array.get()
    if target == "cpu":
        return array
    if array.dtype.kind != "c":
        supported(array.dtype, "array")
    cupy, index = load_cupy(), int(target.partition(":")[2])
    USED_GPUS.add(index)
    with cupy.cuda.Device(index):
        # Pinned input is read in place, so the caller may not get it back before the copy ends.
        return cupy.asarray(clean(plain_bools(array)), blocking=True)


def free_memory() -> None:
    """Release cached tables, transfer functions and plans, and idle memory, CuPy's included."""
    clear_caches()
    if "cupy" in sys.modules:
        release_pools()
