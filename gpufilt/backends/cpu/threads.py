"""Running a kernel on every core.

Each thread runs the same kernel, which claims tasks from a shared counter, so a late thread just
does less. The workers live in compiled code: waiting for the GIL and for the scheduler would take
a fifth of a fast filter's time. A caller takes the workers that are free, so concurrent callers
share them, and a forked child starts its own.
"""

import ctypes
import os
import threading
from functools import partial
from typing import Any

import numpy as np

from gpufilt.backends.cpu.jit.arguments import FRAME, NEXT_TASK
from gpufilt.backends.cpu.jit.compiler import Stream, inline
from gpufilt.backends.cpu.jit.kernels import Kernel, Launch, kernel
from gpufilt.backends.cpu.jit.memory import (
    address,
    allocate,
    atomic_add,
    atomic_read,
    call_at,
    compare_and_swap,
    pointer_at,
)
from gpufilt.backends.cpu.jit.recording import recorded
from gpufilt.backends.cpu.jit.target import IS_X86, python_function
from gpufilt.backends.cpu.jit.trees import leaves
from gpufilt.backends.cpu.jit.values import INT32, INT64, as_value, call, cast
from gpufilt.core.sketches import Sketch, on_host
from gpufilt.core.threads import get_num_threads

# Waking a thread costs about this many cycles, so a smaller share is not worth handing over.
_CYCLES_PER_THREAD = 150_000
# Spin for about 0.1 ms before sleeping: a wake-up costs that much, and a call's next kernel usually
# starts sooner.
_SPIN_CYCLES = 300_000

# A worker's record: its state, and two locks that serve as semaphores.
_WAKE, _DONE = 1, 2
_RECORD = 16  # words; two cache lines, as processors fetch them in pairs
_MOST_WORKERS = 4096
# A state is one of these two, or the address of a job plus one of the next two, once it has begun.
_IDLE, _ASLEEP = 0, 1
_RUNNING, _AWAITED = 2, 4


def thread_count(cycles: float) -> int:
    """How many threads are worth using on about ``cycles`` of work."""
    if cycles < 2 * _CYCLES_PER_THREAD:
        return 1
    return min(get_num_threads(), int(cycles // _CYCLES_PER_THREAD))


def run_tasks(body: Kernel, count: int, cycles: float, *arguments: Any, **constants: Any) -> None:
    """Have ``body(count, *arguments)`` do ``count`` tasks, about ``cycles`` of work in all.

    The kernel loops ``for task in claimed(count)``, and may get no task.
    """
    run_on(min(thread_count(cycles), count), body, (count, *arguments), constants)


def run_on(threads: int, body: Kernel, arguments: Any, constants: dict[str, Any]) -> None:
    if (rehearsal := on_host.get()) and any(type(leaf) is Sketch for leaf in leaves(arguments)):
        rehearsal.launches.append(recorded(body, arguments, constants, partial(_start, threads)))
    else:
        _start(threads, body.prepare(arguments, constants))


def _start(threads: int, launch: Launch) -> None:
    if threads > 1:
        _pool.share(launch, threads - 1)
        launch.check()
    else:
        launch.run()


def claimed(count: Any) -> Any:
    """In a kernel, the numbers of the tasks that no other thread has taken yet."""

    def advance() -> tuple[Any, Any]:
        task = atomic_add(FRAME + NEXT_TASK, 1)
        return task, task < count

    return Stream(advance)


def claimed_in_runs(count: Any, run: Any) -> Any:
    """``claimed``, where a thread takes ``run`` tasks at a time. That divides ``count``."""
    latest = allocate(1, INT64)
    latest[0] = -1
    return Stream(lambda: ((task := _following(latest, run)), task < count))


@inline
def _following(latest: Any, run: Any) -> Any:
    task = latest[0] + 1
    if task % run == 0:
        task = atomic_add(FRAME + NEXT_TASK, run)
    latest[0] = task
    return task


def _spin(before: Any) -> Any:
    """Idle for a moment and read a clock of cycles; ``before`` is its last reading."""
    if not IS_X86:
        return before + 2  # the time of a turn of the loop
    call("llvm.x86.sse2.pause", None)
    return call("llvm.readcyclecounter", as_value(0))


def _acquire(lock: Any) -> None:
    call("PyThread_acquire_lock", None, pointer_at(lock, INT64), cast(1, INT32))


def _release(lock: Any) -> None:
    call("PyThread_release_lock", None, pointer_at(lock, INT64))


@inline
def _enter(job: Any) -> None:
    """A job is the addresses of a kernel and of its frame."""
    words = pointer_at(job, INT64)
    call_at(words[0], words[1])


@kernel
def _serve(record: Any) -> None:
    worker = pointer_at(record, INT64)
    since = now = _spin(0)
    while True:
        job = atomic_read(worker)
        if job > _ASLEEP and job & 7 == 0 and compare_and_swap(worker, job, job + _RUNNING):
            _enter(job)
            if not compare_and_swap(worker, job + _RUNNING, _IDLE):
                _release(worker[_DONE])
            since = _spin(now)
        now = _spin(now)
        if not 0 <= now - since < _SPIN_CYCLES and compare_and_swap(worker, _IDLE, _ASLEEP):
            _acquire(worker[_WAKE])
            since = _spin(now)


@kernel
def _share(records: Any, workers: Any, wanted: Any, entry: Any, frame: Any) -> None:
    """Run a job here, and on up to ``wanted`` workers that come in time."""
    words = allocate(2, INT64)
    words[0], words[1] = entry, frame
    job, asked = address(words), 0
    while asked < workers and wanted > 0:
        worker = pointer_at(records, INT64) + asked * _RECORD
        state = atomic_read(worker)
        while state <= _ASLEEP and not compare_and_swap(worker, state, job):
            state = atomic_read(worker)
        if state == _ASLEEP:
            _release(worker[_WAKE])
        asked, wanted = asked + 1, wanted - (state <= _ASLEEP)
    _enter(job)
    since = now = _spin(0)
    for index in range(asked):
        worker = pointer_at(records, INT64) + index * _RECORD
        compare_and_swap(worker, job, _IDLE)  # one that has not started need not
        while atomic_read(worker) == job + _RUNNING:
            now = _spin(now)
            is_late = not 0 <= now - since < _SPIN_CYCLES
            if is_late and compare_and_swap(worker, job + _RUNNING, job + _AWAITED):
                _acquire(worker[_DONE])
                compare_and_swap(worker, job + _AWAITED, _IDLE)


def _held_lock() -> int:
    lock = ctypes.CFUNCTYPE(ctypes.c_int64)(python_function("PyThread_allocate_lock"))()
    if not lock:
        raise RuntimeError("no lock can be allocated")
    acquire = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int64, ctypes.c_int)
    acquire(python_function("PyThread_acquire_lock"))(lock, 0)
    return int(lock)


class _Pool:
    def __init__(self) -> None:
        self._records = np.zeros((_MOST_WORKERS, _RECORD), np.int64)
        # Workers read it while the interpreter shuts down, so it is never freed.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._records))
        self._address = self._records.ctypes.data
        self._workers = self._tried = 0
        self._growing = threading.Lock()

    def share(self, launch: Launch, wanted: int) -> None:
        if self._tried < wanted:
            self._grow(wanted)
        job = self._address, self._workers, wanted, launch.address, ctypes.addressof(launch.frame)
        _share.prepare(job, {}).run()

    def _grow(self, wanted: int) -> None:
        with self._growing:
            while self._tried < wanted:
                self._tried += 1
                record = self._records[self._workers]
                serving = _serve.prepare((record.ctypes.data,), {})
                try:
                    record[_WAKE], record[_DONE] = _held_lock(), _held_lock()
                    threading.Thread(target=serving.run, name="gpufilt", daemon=True).start()
                    self._workers += 1
                except RuntimeError:  # no more threads to be had; the others do their part
                    pass


_pool = _Pool()


def _start_afresh() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
