"""A run on this machine: some files are decoded while others are filtered and encoded."""

import collections
import functools
import itertools
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from gpufilt.backends.caches import clear_caches
from gpufilt.batch.budget import Budget, Claim, PostponedError
from gpufilt.batch.discovery import Task
from gpufilt.batch.executors import CPU, open_executor
from gpufilt.batch.file_tasks import FileTask, Settings
from gpufilt.batch.outcomes import FileResult
from gpufilt.batch.work import Executor, Filtered, StoppedError
from gpufilt.core.threads import get_num_threads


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
    budget = Budget(settings.memory, threads, counts_caches=devices == CPU)
    with (
        ThreadPoolExecutor(threads, "gpufilt-codec") as codecs,
        closing(open_executor(devices, stop)) as executor,  # ends first, as it feeds the codecs
    ):
        line = _Line(executor, codecs, threads, budget, stop, progress)
        try:
            for task in tasks:
                file_task = FileTask(task, settings, on_gpu=devices != CPU)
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
            clear_caches()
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
        budget: Budget,
        stop: threading.Event,
        progress: Callable[[float], None],
    ) -> None:
        self._executor, self._codecs, self._threads = executor, codecs, threads
        self._budget, self._stop = budget, stop
        self.under_way: set[FileTask] = set()
        self._progress, self._shares = progress, dict[FileTask, float]()
        self.large: list[FileTask] = []
        self._postponed: collections.deque[tuple[FileTask, Claim]] = collections.deque()
        self._events: queue.SimpleQueue[tuple[FileTask, FileResult | Claim | None]] = (
            queue.SimpleQueue()
        )

    def admit(self, file_task: FileTask) -> bool:
        """Start a file, unless enough are under way. Its header then shows if there is room."""
        if not self._events.empty():  # What has ended is recorded first, lest a kill lose it.
            return False
        if self._postponed or len(self.under_way) >= self._executor.lookahead + 2 * self._threads:
            return False
        self._codecs.submit(self._decode, file_task)
        self.under_way.add(file_task)
        return True

    def collect(self) -> list[FileResult]:
        """Wait until a file has ended or is postponed, and give its result if it has one."""
        file_task, news = self._events.get()
        self._budget.release(file_task)
        if isinstance(news, Claim):
            self._postponed.append((file_task, news))
        else:
            self.under_way.remove(file_task)
            self._shares.pop(file_task, None)
            self._progress(sum(self._shares.copy().values()))
        while self._postponed and self._budget.grant(*self._postponed[0]):
            self._codecs.submit(self._decode, self._postponed.popleft()[0])
        return [news] if isinstance(news, FileResult) else []

    def _claim(self, file_task: FileTask, claim: Claim) -> None:
        """It does not wait, as its thread may be needed to write the files that have the room."""
        if not self._budget.grant(file_task, claim):
            raise PostponedError(claim)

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
                return self._events.put((file_task, None))
            watcher = functools.partial(self._watch, file_task)
            works = file_task.decode(functools.partial(self._claim, file_task))
            self._budget.correct(file_task, file_task.claim)
            futures = self._executor.submit([work._replace(watcher=watcher) for work in works])
            del works
        except PostponedError as postponed:
            return self._events.put((file_task, postponed.claim))
        except BaseException as error:
            return self._end(file_task, error)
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
        self._events.put((file_task, result))
