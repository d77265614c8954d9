"""Running one kernel on every core.

Each thread runs the same kernel, which claims tasks from a shared counter, so a late thread just
does less.
"""

from typing import Any

import numpy as np

from gpufilt.backends.cpu.claiming import COUNT, CREW, SCRATCH_STRIDE, THREADS, WORDS
from gpufilt.backends.cpu.crew import crew_of
from gpufilt.core.threads import get_num_threads

# Waking a thread costs about this many cycles, so a smaller share is not worth handing over.
_CYCLES_PER_THREAD = 150_000
_SCRATCH_SLACK = 1024


def thread_count(cycles: float) -> int:
    """How many threads are worth using on about ``cycles`` of work."""
    if cycles < 2 * _CYCLES_PER_THREAD:
        return 1
    return min(get_num_threads(), int(cycles // _CYCLES_PER_THREAD))


def run_tasks(
    kernel: Any,
    count: int,
    cycles: float,
    scratch_bytes: int,
    *arguments: Any,
    most_threads: int | None = None,
) -> None:
    """Have ``kernel(tasks, scratch, *arguments)`` do ``count`` tasks, about ``cycles`` in all.

    The kernel loops ``for task in claimed(tasks)``, and may get no task. ``scratch`` is its
    thread's own, with room for ``memory.carve`` to align a dozen pieces.
    """
    stride = (scratch_bytes + _SCRATCH_SLACK + 127) & -128
    tasks, threads = np.zeros(WORDS, np.int64), thread_count(cycles)
    tasks[COUNT] = count
    if threads > 1:
        threads = max(min(threads, count, most_threads or count), 1)
        tasks[THREADS], tasks[SCRATCH_STRIDE], tasks[CREW] = threads, stride, crew_of(threads)
    kernel(tasks, np.empty(threads * stride, np.uint8), *arguments)


def read_only(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """A view for a kernel's input; Numba would compile again for each kind of writability."""
    view = array.view()
    view.setflags(write=False)
    return view
