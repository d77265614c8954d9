"""Running one kernel on every core.

The threads are our own because Numba's are not safe under forks and concurrent callers. Each
runs the same kernel, which claims tasks from a shared counter, so a late thread just does less.
"""

import os
import queue
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.core.threads import get_num_threads

# Waking a thread costs about this many cycles, so a smaller share is not worth handing over.
_CYCLES_PER_THREAD = 150_000
_SCRATCH_SLACK = 1024


class _Share:
    """One helper thread's part in a call. Whoever takes the lock first decides if it runs."""

    __slots__ = ("error", "lock", "work")

    def __init__(self, work: Callable[[], None]) -> None:
        self.work: Callable[[], None] | None = work
        self.lock = threading.Lock()
        self.error: BaseException | None = None


class _Pool:
    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[_Share] = queue.SimpleQueue()
        self._growing = threading.Lock()
        self._size = 0

    def offer(self, work: Callable[[], None], helpers: int) -> list[_Share]:
        if self._size < helpers:
            self._grow(helpers)
        shares = [_Share(work) for _ in range(min(helpers, self._size))]
        for share in shares:
            self._waiting.put(share)
        return shares

    def _grow(self, size: int) -> None:
        with self._growing:
            while self._size < size:
                try:
                    threading.Thread(target=self._serve, name="gpufilt", daemon=True).start()
                except RuntimeError:  # no more threads to be had; the caller does their part
                    return
                self._size += 1

    def _serve(self) -> None:
        while True:
            share = self._waiting.get()
            with share.lock:
                try:
                    if share.work is not None:
                        share.work()
                except BaseException as error:
                    share.error = error


_pool = _Pool()


def thread_count(cycles: float) -> int:
    """How many threads are worth using on about ``cycles`` of work."""
    return max(min(get_num_threads(), int(cycles // _CYCLES_PER_THREAD)), 1)


def run_on_threads(work: Callable[[], None], threads: int) -> None:
    """Call ``work`` here, and on each of up to ``threads - 1`` helpers that is free in time."""
    if threads <= 1:
        work()
        return
    shares = _pool.offer(work, threads - 1)
    try:
        work()
    finally:
        for share in shares:
            with share.lock:
                share.work = None
    for share in shares:
        if share.error is not None:
            raise share.error


def run_tasks(kernel: Any, count: int, cycles: float, scratch_bytes: int, *arguments: Any) -> None:
    """Have ``kernel(tasks, scratch, *arguments)`` do ``count`` tasks, about ``cycles`` in all.

    The kernel loops ``for task in claimed(tasks)``. ``scratch`` is its thread's own, with room
    for ``memory.carve`` to align a dozen pieces.
    """
    tasks = np.array((0, count), np.int64)

    def work() -> None:
        kernel(tasks, np.empty(scratch_bytes + _SCRATCH_SLACK, np.uint8), *arguments)

    run_on_threads(work, min(thread_count(cycles), count))


def read_only(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """A view for a kernel's input; Numba would compile again for each kind of writability."""
    view = array.view()
    view.setflags(write=False)
    return view


def _start_afresh() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
