"""Helper threads that live in compiled code, so that joining a kernel needs no GIL.

Numba's own threads are not safe under forks and concurrent callers. Here each helper has a *post*,
one word that says what it does: it is idle, asleep, or holds the address of a job with two bits
for how far it is. A caller takes the helpers that are free, so concurrent callers share them.
"""

import ctypes
import functools
import os
import platform
import threading
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.compiling import no_unrolling, routine
from gpufilt.backends.cpu.memory import call_routine, pointer, pointer_at
from gpufilt.backends.cpu.vector_ir import INDEX
from gpufilt.core.threads import MOST_THREADS

# The crew's first record. A job starts with the routine that ``(job, thread)`` goes to.
SHARE, _SIZE, _ACQUIRE, _RELEASE = range(4)
# Each helper's: the post, its number in the job, and locks that serve as semaphores.
_POST, _NUMBER, _WAKE, _DONE = range(4)
_RECORD = 16  # words; two cache lines, as processors fetch them in pairs

_IDLE, _ASLEEP = 0, 1
_RUNNING, _AWAITED = 2, 4  # added to a job's address
# Sleeping and waking cost about as much, and a call's next pass usually starts sooner.
_PATIENCE_CYCLES = 300_000


@intrinsic
def _swap(typing: Any, post: Any, expected: Any, new: Any) -> Any:
    """Replace a word if it is as expected, and say whether it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(*arguments, "seq_cst", "seq_cst"), 1)

    return types.boolean(post, types.int64, types.int64), generate


@intrinsic
def _read(typing: Any, post: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 8)

    return types.int64(post), generate


@intrinsic
def _spin(typing: Any, before: Any) -> Any:
    """Idle for a moment and read a clock of cycles; ``before`` is its last reading."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return builder.add(arguments[0], INDEX(2))  # the time of a turn of the loop
        vector_ir.call(builder, "llvm.x86.sse2.pause", ir.VoidType(), [])
        return vector_ir.call(builder, "llvm.readcyclecounter", INDEX, [])

    return types.int64(types.int64), generate


def _serve(start: int, helper: int) -> int:
    no_unrolling()
    crew, own = pointer_at(start, start), pointer_at(helper, helper)
    since = now = _spin(0)
    while True:
        job = _read(own)
        if job > _ASLEEP and job & 7 == 0 and _swap(own, job, job + _RUNNING):
            call_routine(pointer_at(job, job)[0], (job, own[_NUMBER]))
            if not _swap(own, job + _RUNNING, _IDLE):
                call_routine(crew[_RELEASE], (own[_DONE],))
            since = _spin(now)
        now = _spin(now)
        if not 0 <= now - since < _PATIENCE_CYCLES and _swap(own, _IDLE, _ASLEEP):
            call_routine(crew[_ACQUIRE], (own[_WAKE], 1))
            since = _spin(now)


def _share(start: int, job: int, threads: int) -> int:
    """Run a job here, as thread 0, and on up to ``threads - 1`` helpers that come in time."""
    no_unrolling()
    crew = pointer_at(start, start)
    asked, hired = 0, 1
    while asked < crew[_SIZE] and hired < threads:
        asked += 1
        helper = pointer(crew, asked * _RECORD)
        state = _read(helper)
        # Until its number is written, the post must look taken but offer no job.
        while state <= _ASLEEP and not _swap(helper, state, job + _AWAITED):
            state = _read(helper)
        if state <= _ASLEEP:
            helper[_NUMBER], hired = hired, hired + 1
            _swap(helper, job + _AWAITED, job)
            if state == _ASLEEP:
                call_routine(crew[_RELEASE], (helper[_WAKE],))
    call_routine(pointer_at(job, job)[0], (job, 0))
    since = now = _spin(0)
    while asked > 0:
        helper = pointer(crew, asked * _RECORD)
        _swap(helper, job, _IDLE)  # one that has not started need not
        while _read(helper) == job + _RUNNING:
            now = _spin(now)
            is_late = not 0 <= now - since < _PATIENCE_CYCLES
            if is_late and _swap(helper, job + _RUNNING, job + _AWAITED):
                call_routine(crew[_ACQUIRE], (helper[_DONE], 1))
                _swap(helper, job + _AWAITED, _IDLE)
        asked -= 1
    return 0


@functools.cache
def _routines() -> tuple[Any, Any]:
    return routine(_share), routine(_serve)


def _python_function(name: str) -> int:
    """Python's own locks are portable, and work without the GIL."""
    return ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0


def _held_lock() -> int:
    lock = ctypes.CFUNCTYPE(ctypes.c_int64)(_python_function("PyThread_allocate_lock"))()
    if not lock:
        raise RuntimeError("no lock can be allocated")
    acquire = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int64, ctypes.c_int)
    acquire(_python_function("PyThread_acquire_lock"))(lock, 0)
    return int(lock)


class _Crew:
    def __init__(self) -> None:
        self._records = np.zeros((MOST_THREADS, _RECORD), np.int64)
        self._address, self._threads = self._records.ctypes.data, 1
        self._growing = threading.Lock()

    def grown_to(self, threads: int) -> int:
        if self._threads < threads:
            self._grow(threads)
        return self._address

    def _grow(self, threads: int) -> None:
        with self._growing:
            (share, serve), head = _routines(), self._records[0]
            head[SHARE] = share.address
            head[_ACQUIRE] = _python_function("PyThread_acquire_lock")
            head[_RELEASE] = _python_function("PyThread_release_lock")
            while self._threads < threads:
                try:
                    self._start(serve, self._records[head[_SIZE] + 1])
                    head[_SIZE] += 1
                except RuntimeError:  # no more threads to be had; the others do their part
                    pass
                self._threads += 1

    def _start(self, serve: Any, record: np.ndarray[Any, Any]) -> None:
        record[_WAKE], record[_DONE] = _held_lock(), _held_lock()

        # The closure keeps the code and the records alive while the interpreter shuts down.
        def run() -> None:
            serve.ctypes(self._address, record.ctypes.data)

        threading.Thread(target=run, name="gpufilt", daemon=True).start()


_crew = _Crew()


def crew_of(threads: int) -> int:
    """The crew's address, once it has helpers enough for ``threads`` in all."""
    return _crew.grown_to(threads)


def _start_afresh() -> None:
    global _crew
    _crew = _Crew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
