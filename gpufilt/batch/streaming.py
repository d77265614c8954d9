"""``Pipeline.map``: host arrays in, results out, in order and in bounded memory."""

import collections
import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing
from typing import Any

from gpufilt.batch.executors import CPU, open_executor, resolve_devices
from gpufilt.batch.fusion import apply_steps
from gpufilt.batch.steps import Step
from gpufilt.batch.work import Filtered, HostArray, Work
from gpufilt.core.arrays import on_gpu
from gpufilt.core.interchange import adopt
from gpufilt.core.layout import ChannelAxis

_BYTES_AHEAD = 256 << 20  # for each GPU
_IMAGES_AHEAD = 3  # for each GPU, whatever their size


def stream(
    steps: tuple[Step, ...],
    images: Iterable[Any],
    device: str,
    channel_axis: ChannelAxis,
    levels: int | None,
) -> Iterator[HostArray]:
    if isinstance(images, str | bytes) or not isinstance(images, Iterable):
        raise TypeError(f"images must be an iterable of arrays, not {images!r}")
    names = resolve_devices(device)
    arrays = map(_on_host, images)
    if names == CPU:
        return (apply_steps(steps, array, channel_axis, levels) for array in arrays)
    # Copies, because a source such as a camera may fill one buffer again and again.
    return _through_gpus(
        (Work(steps, array.copy(), channel_axis, levels) for array in arrays), names
    )


def _through_gpus(works: Iterator[Work], names: list[str]) -> Iterator[HostArray]:
    stop = threading.Event()
    pending: collections.deque[tuple[Future[Filtered], int]] = collections.deque()
    held = 0
    failure = None
    with closing(open_executor(names, stop)) as executor:

        def is_full() -> bool:
            heavy = held >= _BYTES_AHEAD * len(names) and len(pending) >= _IMAGES_AHEAD * len(names)
            return heavy or len(pending) >= executor.lookahead

        try:
            while True:
                try:
                    if (work := next(works, None)) is None:
                        break
                    pending.append((executor.submit([work])[0], work.array.nbytes))
                except Exception as error:  # raised in its turn, as on the CPU
                    failure = error
                    break
                held += work.array.nbytes
                while pending and (pending[0][0].done() or is_full()):
                    held -= pending[0][1]
                    yield _result(pending.popleft()[0])
            while pending:
                yield _result(pending.popleft()[0])
        finally:
            stop.set()
    if failure is not None:
        raise failure


def _result(future: Future[Filtered]) -> HostArray:
    filtered = future.result()
    for message in filtered.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return filtered.array


def _on_host(image: Any) -> HostArray:
    array = adopt(image, "each of images")
    if on_gpu(array):
        raise TypeError("map takes host arrays; call the pipeline itself on an array on a GPU")
    return array
