"""A run on this machine: some files are decoded while others are filtered and encoded."""

import collections
import itertools
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress

from gpufilt.batch.discovery import Task
from gpufilt.batch.engines import open_engine
from gpufilt.batch.outcomes import Receipt
from gpufilt.batch.stages import Passage, Settings
from gpufilt.batch.work import Engine, Filtered, StoppedError
from gpufilt.core.threads import get_num_threads

_COPIES = 4  # of its pixels that a file under way may cost: input, result, and two temporaries
_BYTES_AHEAD = 512 << 20  # what may be spent on more files than there are threads
_REMEMBERED_SIZES = 32


def run_here(
    tasks: Iterable[Task],
    settings: Settings,
    devices: list[str],
    stop: threading.Event,
    progress: Callable[[float], None],
) -> Generator[Receipt, None, None]:
    """The files as they finish. Once ``stop`` is set, those that are being written still do.

    Files that need all the memory come last, one by one, and tell ``progress`` their share done.
    """
    threads = get_num_threads()
    with (
        ThreadPoolExecutor(threads, "gpufilt-codec") as codecs,
        closing(open_engine(devices, stop)) as engine,  # ends first, as it feeds the codecs
    ):
        line = _Line(engine, codecs, threads, settings.memory, stop)
        try:
            for task in tasks:
                passage = Passage(task, settings)
                while not line.admit(passage):
                    yield from line.collect()
                if stop.is_set():
                    break
            while line.under_way:
                yield from line.collect()
        except BaseException:
            stop.set()
            raise

    def after_tile(share: float) -> None:
        if stop.is_set():
            raise StoppedError
        progress(share)

    for passage in line.large:
        try:
            after_tile(0)
            passage.run_in_tiles(devices[0], after_tile)
            receipt = passage.receipt()
        except StoppedError:
            return
        except Exception as error:
            receipt = passage.receipt(error)
        progress(0)
        yield receipt


class _Line:
    """Only the caller's thread admits and collects; the stages run on the others."""

    def __init__(
        self,
        engine: Engine,
        codecs: ThreadPoolExecutor,
        threads: int,
        memory: int,
        stop: threading.Event,
    ) -> None:
        self._engine, self._codecs, self._threads = engine, codecs, threads
        self._memory, self._stop = memory, stop
        self.under_way: dict[Passage, int] = {}
        self.large: list[Passage] = []
        self._sizes: collections.deque[int] = collections.deque(maxlen=_REMEMBERED_SIZES)
        self._events: queue.SimpleQueue[tuple[Passage, Receipt | None, bool]] = queue.SimpleQueue()

    def admit(self, passage: Passage) -> bool:
        """Start a file if there is room. It is taken to be as large as the recent ones."""
        count = len(self.under_way)
        if count >= self._engine.lookahead + 2 * self._threads or (count and not self._sizes):
            return False
        size = max(self._sizes, default=0)
        with suppress(OSError):
            size = max(size, os.path.getsize(passage.source))  # noqa: PTH202
        cost = _COPIES * (size + sum(self.under_way.values()))
        if count and (cost > self._memory or (count > self._threads and cost > _BYTES_AHEAD)):
            return False
        self._codecs.submit(self._decode, passage)
        self.under_way[passage] = size
        return True

    def collect(self) -> list[Receipt]:
        """Wait until a file is decoded or has ended, and give its receipt if it has one."""
        passage, receipt, has_ended = self._events.get()
        if has_ended:
            del self.under_way[passage]
        else:
            self._sizes.append(passage.decoded_bytes)
            self.under_way[passage] = passage.decoded_bytes
        return [] if receipt is None else [receipt]

    def _decode(self, passage: Passage) -> None:
        try:
            if self._stop.is_set():
                raise StoppedError
            if passage.is_large():
                self.large.append(passage)
                return self._events.put((passage, None, True))
            futures = self._engine.submit(passage.decode())
        except BaseException as error:
            return self._end(passage, error)
        self._events.put((passage, None, False))
        arrivals = itertools.count(1)
        total = len(futures)

        def arrive(_: object) -> None:
            if next(arrivals) == total:
                self._codecs.submit(self._encode, passage, futures)

        for future in tuple(futures):
            future.add_done_callback(arrive)

    def _encode(self, passage: Passage, futures: list[Future[Filtered]]) -> None:
        try:
            if self._stop.is_set():
                raise StoppedError
            passage.encode(futures)
        except BaseException as error:
            self._end(passage, error)
        else:
            self._end(passage, None)
        finally:
            futures.clear()  # their callbacks hold this list, and the cycle would hold the pixels

    def _end(self, passage: Passage, error: BaseException | None) -> None:
        receipt = None if isinstance(error, StoppedError) else passage.receipt(error)
        if error is not None:
            error.__traceback__ = None  # its frames hold the pixels, and the future that holds it
        self._events.put((passage, receipt, True))
