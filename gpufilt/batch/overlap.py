"""A run on this machine: some files are decoded while others are filtered and encoded."""

import collections
import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress

from gpufilt.batch.discovery import Task
from gpufilt.batch.executors import open_executor
from gpufilt.batch.file_tasks import FileTask, Settings
from gpufilt.batch.outcomes import FileResult
from gpufilt.batch.work import Executor, Filtered, StoppedError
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
) -> Generator[FileResult, None, None]:
    """The files as they finish. Once ``stop`` is set, those that are being written still do.

    Files that need all the memory come last, one by one. They, and long steps, tell ``progress``
    how much of the files under way is done.
    """
    threads = get_num_threads()
    with (
        ThreadPoolExecutor(threads, "gpufilt-codec") as codecs,
        closing(open_executor(devices, stop)) as executor,  # ends first, as it feeds the codecs
    ):
        line = _Line(executor, codecs, threads, settings.memory, stop, progress)
        try:
            for task in tasks:
                file_task = FileTask(task, settings)
                while not line.admit(file_task):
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

    for file_task in line.large:
        try:
            after_tile(0)
            file_task.run_in_tiles(devices[0], after_tile)
            result = file_task.result()
        except StoppedError:
            return
        except Exception as error:
            result = file_task.result(error)
        progress(0)
        yield result


class _Line:
    """Only the caller's thread admits and collects; the stages run on the others."""

    def __init__(
        self,
        executor: Executor,
        codecs: ThreadPoolExecutor,
        threads: int,
        memory: int,
        stop: threading.Event,
        progress: Callable[[float], None],
    ) -> None:
        self._executor, self._codecs, self._threads = executor, codecs, threads
        self._memory, self._stop = memory, stop
        self.under_way: dict[FileTask, int] = {}
        self._progress, self._shares = progress, dict[FileTask, float]()
        self.large: list[FileTask] = []
        self._sizes: collections.deque[int] = collections.deque(maxlen=_REMEMBERED_SIZES)
        self._events: queue.SimpleQueue[tuple[FileTask, FileResult | None, bool]] = (
            queue.SimpleQueue()
        )

    def admit(self, file_task: FileTask) -> bool:
        """Start a file if there is room. It is taken to be as large as the recent ones."""
        count = len(self.under_way)
        if count >= self._executor.lookahead + 2 * self._threads or (count and not self._sizes):
            return False
        size = max(self._sizes, default=0)
        with suppress(OSError):
            size = max(size, os.path.getsize(file_task.source))  # noqa: PTH202
        cost = _COPIES * (size + sum(self.under_way.values()))
        if count and (cost > self._memory or (count > self._threads and cost > _BYTES_AHEAD)):
            return False
        self._codecs.submit(self._decode, file_task)
        self.under_way[file_task] = size
        return True

    def collect(self) -> list[FileResult]:
        """Wait until a file is decoded or has ended, and give its result if it has one."""
        file_task, result, has_ended = self._events.get()
        if has_ended:
            del self.under_way[file_task]
            self._shares.pop(file_task, None)
            self._progress(sum(self._shares.copy().values()))
        else:
            self._sizes.append(file_task.decoded_bytes)
            self.under_way[file_task] = file_task.decoded_bytes
        return [] if result is None else [result]

    def _watch(self, file_task: FileTask, share: float) -> None:
        """A long step says how far it is, and ends here if the run is stopped."""
        if self._stop.is_set():
            raise StoppedError
        self._shares[file_task] = max(share, self._shares.get(file_task, 0))
        self._progress(sum(self._shares.copy().values()))

    def _decode(self, file_task: FileTask) -> None:
        try:
            if self._stop.is_set():
                raise StoppedError
            if file_task.is_large():
                self.large.append(file_task)
                return self._events.put((file_task, None, True))
            watcher = functools.partial(self._watch, file_task)
            works = [work._replace(watcher=watcher) for work in file_task.decode()]
            futures = self._executor.submit(works)
        except BaseException as error:
            return self._end(file_task, error)
        self._events.put((file_task, None, False))
        arrivals = itertools.count(1)
        total = len(futures)

        def arrive(_: object) -> None:
            if next(arrivals) == total:
                self._codecs.submit(self._encode, file_task, futures)

        for future in tuple(futures):
            future.add_done_callback(arrive)

    def _encode(self, file_task: FileTask, futures: list[Future[Filtered]]) -> None:
        try:
            if self._stop.is_set():
                raise StoppedError
            file_task.encode(futures)
        except BaseException as error:
            self._end(file_task, error)
        else:
            self._end(file_task, None)
        finally:
            futures.clear()  # their callbacks hold this list, and the cycle would hold the pixels

    def _end(self, file_task: FileTask, error: BaseException | None) -> None:
        result = None if isinstance(error, StoppedError) else file_task.result(error)
        if error is not None:
            error.__traceback__ = None  # its frames hold the pixels, and the future that holds it
        self._events.put((file_task, result, True))
