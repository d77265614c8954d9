"""Choosing the devices of a run, and filtering in the background on the CPU."""

import ctypes
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from gpufilt.backends.devices import devices, resolve_device
from gpufilt.batch.gpu_executor import GpuExecutor
from gpufilt.batch.work import Executor, Filtered, StoppedError, Work
from gpufilt.core.threads import get_num_threads

CPU = ["cpu"]


def check_device(device: str) -> str:
    """``device`` in lower case, if it is well formed. It may be another machine's."""
    name = device.lower() if isinstance(device, str) else ""
    if name in ("auto", "cpu", "cuda", "cuda:all") or (
        name[:5] == "cuda:" and name[5:].isdecimal()
    ):
        return name
    raise ValueError(
        f"device must be 'auto', 'cpu', 'cuda', 'cuda:N' or 'cuda:all', not {device!r}"
    )


def resolve_devices(device: str) -> list[str]:
    """The CPU, or one or more GPUs."""
    device = check_device(device)
    if device == "cuda:all":
        resolve_device("cuda")  # says what is missing
        return devices()[1:]
    return CPU if device == "auto" and not _may_have_gpu() else [resolve_device(device)]


def open_executor(names: list[str], stop: threading.Event) -> Executor:
    if names == CPU:
        return CpuExecutor(stop)
    return GpuExecutor([int(name.partition(":")[2]) for name in names], stop)


class CpuExecutor:
    """Several arrays at once: small ones, and the Python between kernels, leave cores idle."""

    lookahead = 32

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._threads = ThreadPoolExecutor(get_num_threads(), "gpufilt-filter")

    def submit(self, works: Sequence[Work]) -> list[Future[Filtered]]:
        return [self._threads.submit(self._filter, work) for work in works]

    def close(self) -> None:
        self._threads.shutdown()

    def _filter(self, work: Work) -> Filtered:
        if self._stop.is_set():
            raise StoppedError
        start = time.perf_counter()
        warnings: list[str] = []
        return Filtered(work.apply(work.array, warnings), time.perf_counter() - start, warnings)


def _may_have_gpu() -> bool:
    """False if there is no driver, which CuPy would take half a second to find out."""
    if "cupy" not in sys.modules:
        try:
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        except OSError:
            return False
    return True
