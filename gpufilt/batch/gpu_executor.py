"""Filtering on GPUs: one queue of work, from which a thread for each GPU takes batches."""

import collections
import sys
import threading
import time
from collections.abc import Hashable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from gpufilt.backends.cuda.runtime import CudaUnavailableError, load_cupy, settle_on
from gpufilt.backends.devices import free_memory
from gpufilt.batch.gpu_streams import Flight, Streams, is_out_of_memory
from gpufilt.batch.tiled import Tiled
from gpufilt.batch.work import Filtered, HostArray, StoppedError, Work
from gpufilt.core.layout import find_layout
from gpufilt.core.tiling import Index

_BATCH_BYTES = 32 << 20
_BATCH_IMAGES = 128
_FLIGHTS = 3  # one batch going up, one being filtered, one coming down
_LEAST_TILE_SIDE = 8


class _Item(NamedTuple):
    work: Work
    kind: Hashable | None
    future: Future[Filtered]


class GpuExecutor:
    """A batch is whatever waits when a GPU is free, so no GPU idles to let one fill."""

    def __init__(self, indices: Sequence[int], stop: threading.Event) -> None:
        self.lookahead = 2 * _BATCH_IMAGES * len(indices)
        self._waiting: list[_Item] = []
        self._changed = threading.Condition()
        self._closed = False
        workers = [_Worker(index, self, stop) for index in indices]
        self._threads = [
            threading.Thread(target=worker.serve, name="gpufilt-gpu", daemon=True)
            for worker in workers
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, works: Sequence[Work]) -> list[Future[Filtered]]:
        items = [_Item(work, work.kind, Future()) for work in works]
        with self._changed:
            self._waiting += items
            self._changed.notify_all()
        return [item.future for item in items]

    def close(self) -> None:
        if sys.is_finalizing():  # a stream that was left unfinished; its threads are gone
            return
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def take(self, most_bytes: int, wait: bool) -> list[_Item]:
        """The oldest work and others of its kind. With ``wait``, nothing means the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed or not wait)
            if not self._waiting:
                return []
            first = self._waiting[0]
            alike = [first]
            if first.kind is not None:
                alike = [item for item in self._waiting if item.kind == first.kind]
            share = -(-len(alike) // len(self._threads))
            fitting = most_bytes // max(first.work.array.nbytes, 1)
            count = max(min(share, fitting, _BATCH_IMAGES), 1)
            batch = alike[: 1 << (count.bit_length() - 1)]  # each size needs its own FFT plan
            taken = set(map(id, batch))
            self._waiting = [item for item in self._waiting if id(item) not in taken]
            return batch


class _Worker:
    def __init__(self, index: int, executor: GpuExecutor, stop: threading.Event) -> None:
        self._executor, self._stop = executor, stop
        self._device = load_cupy().cuda.Device(index)
        try:
            settle_on(index)
            with self._device:
                self._streams = Streams()
        except RuntimeError as error:  # such as a GPU that another process has filled
            raise CudaUnavailableError(f"cuda:{index} cannot be used: {error}") from None
        self._flying: collections.deque[tuple[list[_Item], Flight]] = collections.deque()
        self._most_bytes, self._most_flights = _BATCH_BYTES, _FLIGHTS
        self._idle_since = time.perf_counter()

    def serve(self) -> None:
        settle_on(self._device.id)
        with self._device:
            while (batch := self._take()) or self._flying:
                if batch:
                    self._start(batch)
                if self._flying and (not batch or len(self._flying) >= self._most_flights):
                    self._land()
            self._streams.release()

    def _take(self) -> list[_Item]:
        batch = self._executor.take(self._most_bytes, wait=not self._flying)
        if not self._flying:
            self._idle_since = time.perf_counter()
        return batch

    def _start(self, batch: list[_Item]) -> None:
        if self._stop.is_set():
            return _fail(batch, StoppedError())
        work, arrays = batch[0].work, [item.work.array for item in batch]
        try:
            return self._flying.append((batch, self._streams.start(work, arrays)))
        except BaseException as error:
            lacks_memory = is_out_of_memory(error)
            if len(batch) == 1 and not lacks_memory:
                return _fail(batch, error)
        # Only here has the error let go of the arrays in its frames.
        if lacks_memory and len(batch) > 1:
            self._most_bytes = min(self._most_bytes, len(batch) // 2 * work.array.nbytes)
        elif lacks_memory and self._flying:
            self._most_flights = len(self._flying)
        was_alone = not self._flying
        while self._flying:
            self._land()
        if len(batch) > 1:  # halving also finds the one image that a step refuses
            self._start(batch[: len(batch) // 2])
            self._start(batch[len(batch) // 2 :])
        elif was_alone:
            self._start_in_pieces(batch)
        else:
            self._start(batch)

    def _land(self) -> None:
        batch, flight = self._flying.popleft()
        try:
            self._deliver(batch, flight.results(), flight.warnings)
        except BaseException as error:
            _fail(batch, error)

    def _deliver(self, batch: list[_Item], results: list[HostArray], warnings: list[str]) -> None:
        start, self._idle_since = self._idle_since, time.perf_counter()
        seconds = (self._idle_since - start) / len(batch)
        for item, result in zip(batch, results, strict=True):
            item.future.set_result(Filtered(result, seconds, warnings))

    def _start_in_pieces(self, batch: list[_Item]) -> None:
        warnings: list[str] = []
        try:
            self._deliver(batch, [self._in_pieces(batch[0].work, warnings)], warnings)
        except BaseException as error:
            _fail(batch, error)

    def _in_pieces(self, work: Work, warnings: list[str]) -> HostArray:
        """Filter image by image, and then in ever smaller tiles, until the GPU holds them."""
        axes = 2 + any(step.takes_volumes for step in work.steps)
        layout = find_layout(work.array.shape, work.channel_axis, axes=axes)
        *_, rows, columns = (work.array.shape[axis] for axis in layout.image_axes)
        uncut = [
            step.name
            for step in work.steps
            if step.operation is None
            or step.projects
            or not step.follows(layout.shape, layout.channel_axis)
        ]
        while not uncut:
            free_memory()
            device = f"cuda:{self._device.id}"
            tiled = Tiled(
                work.steps,
                layout.shape,
                work.array.dtype,
                layout.channel_axis,
                work.levels,
                device,
                work.has_holes,
            )
            try:
                return self._by_tiles(work, tiled, (rows, columns), warnings)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
            uncut = [] if tiled.needs_whole is None else [tiled.needs_whole.name]
            if max(rows, columns) <= max(_LEAST_TILE_SIDE, tiled.reach.farthest):
                break
            if rows >= columns:
                rows = -(-rows // 2)
            else:
                columns = -(-columns // 2)
        reason = f"{uncut[0]} cannot work in tiles" if uncut else "not even in tiles"
        raise MemoryError(
            f"cuda:{self._device.id} has too little memory for an image of shape "
            f"{work.array.shape} ({reason}); use the device 'cpu'"
        )

    def _by_tiles(
        self, work: Work, tiled: Tiled, sides: tuple[int, int], warnings: list[str]
    ) -> HostArray:
        def read(index: Index) -> HostArray:
            if self._stop.is_set():
                raise StoppedError
            return work.array[index]

        whole, function_of = (
            np.empty(0),
            tiled.filtering(read, sides, warnings.append, work.part_of),
        )
        for tile in tiled.tiles(sides):
            result = function_of(tile)(tile.gather(read))
            if not whole.size:
                whole = np.empty(work.array.shape, result.dtype)
            whole[tile.place] = result
        return whole


def _fail(batch: list[_Item], error: BaseException) -> None:
    for item in batch:
        if not item.future.done():
            item.future.set_exception(error)
