"""A batch's way through one GPU: up, through every step, and down, on a stream for each."""

import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cuda.runtime import load_cupy
from gpufilt.batch.work import HostArray, Work
from gpufilt.core.arrays import clean, on_gpu
from gpufilt.core.dtypes import DType, supported

_ALLOCATION_FAILED = 2  # the code of the runtime, the driver and cuFFT alike
_MOST_PINNED_BYTES = 1 << 29  # it is rounded up to a power of two, and cannot be swapped out


def is_out_of_memory(error: BaseException) -> bool:
    codes = (getattr(error, "status", None), getattr(error, "result", None))
    return isinstance(error, MemoryError) or _ALLOCATION_FAILED in codes


class Flight(NamedTuple):
    """A batch that is under way."""

    arrived: Any
    destination: HostArray
    stacked: bool
    warnings: list[str]
    buffers: tuple[Any, ...]
    """CuPy reuses memory once it is dropped, even if another stream still works on it."""

    def results(self) -> list[HostArray]:
        """Wait for the batch. The results are copies, as pinned memory is scarce."""
        self.arrived.synchronize()
        return [
            np.array(part) for part in (self.destination if self.stacked else [self.destination])
        ]


class Streams:
    """Make and use it with its device current."""

    def __init__(self) -> None:
        self._cupy = load_cupy()
        self.upload, self.compute, self.download = (
            self._cupy.cuda.Stream(non_blocking=True) for _ in range(3)
        )
        # A step of the caller's own may use arrays that its stream has yet to fill.
        self.compute.wait_event(self._cupy.cuda.get_current_stream().record())

    def start(self, work: Work, arrays: Sequence[HostArray]) -> Flight:
        """Queue the steps of ``work`` for ``arrays``, which are of one kind, and return at once."""
        stacked = len(arrays) > 1
        shape = (len(arrays), *arrays[0].shape) if stacked else arrays[0].shape
        origin = _host_buffer(shape, supported(arrays[0].dtype, "images"))
        for place, array in zip(origin if stacked else [origin], arrays, strict=True):
            place[...] = array
        warnings: list[str] = []
        try:
            with self.upload:
                images = self._cupy.empty(shape, origin.dtype)
                images.set(origin, self.upload)
            self.compute.wait_event(self.upload.record())
            with self.compute:
                result = work.apply(images, warnings)
                if not on_gpu(result):
                    raise TypeError(f"a step gave {type(result).__name__} for an array on a GPU")
                result = clean(result)
            destination = _host_buffer(result.shape, result.dtype)
            self.download.wait_event(self.compute.record())
            result.get(self.download, out=destination, blocking=False)
            arrived = self.download.record(self._cupy.cuda.Event(block=True, disable_timing=True))
        except BaseException:
            for stream in (self.upload, self.compute, self.download):
                stream.synchronize()  # the buffers are about to be dropped
            raise
        return Flight(arrived, destination, stacked, warnings, (origin, images, result))

    def release(self) -> None:
        """Give back the idle memory, which CuPy would keep for these streams alone."""
        self._cupy.fft.config.get_plan_cache().clear()  # this thread's, with their work areas
        self._cupy.get_default_memory_pool().free_all_blocks()
        self._cupy.get_default_pinned_memory_pool().free_all_blocks()


def _host_buffer(shape: tuple[int, ...], dtype: DType) -> HostArray:
    """Pinned memory, which copies overlap with, or else ordinary memory."""
    pageable = np.empty(shape, dtype)
    if not 0 < pageable.nbytes <= _MOST_PINNED_BYTES:
        return pageable
    try:
        return importlib.import_module("cupyx").empty_pinned(shape, dtype)
    except load_cupy().cuda.runtime.CUDARuntimeError:
        return pageable
