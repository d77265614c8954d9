"""Making ``os.fork`` wait until no other thread is in the middle of what a child could not finish.

A child has only the thread that forked. A lock that another held stays locked in it, and a module
that another was importing stays half made.
"""

import _imp
import _thread
import os
import sys
import time
from typing import Any

_PATIENCE_SECONDS = 30  # for an import, which may itself be waiting for the thread that forks
_POLL_SECONDS = 0.001
_PACKAGE = __file__.rsplit(os.sep, 2)[0] + os.sep

# These modules take a lock before a fork, and free it after. If they are imported later than this
# one they take it first, and an import that we wait for may need it.
_LATER_LOCKS = {
    module: lock
    for module, lock in (
        ("logging", "_lock"),
        ("concurrent.futures.thread", "_global_shutdown_lock"),
    )
    if module not in sys.modules
}

_gate = _thread.RLock()
_inside: list[int] = []


class _Unforked:
    """No other thread forks during this block. Any number of threads may be in such blocks."""

    def __enter__(self) -> None:
        if (thread := _thread.get_ident()) in _inside:
            _inside.append(thread)
            return
        with _gate:
            _inside.append(thread)

    def __exit__(self, *exception: object) -> None:
        _inside.remove(_thread.get_ident())


unforked = _Unforked()


def _before_fork() -> None:
    _let_go(_later_locks())
    _gate.acquire()
    while set(_inside) - {_thread.get_ident()}:
        time.sleep(_POLL_SECONDS)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        for lock in (locks := _later_locks()):
            lock.acquire()
        _imp.acquire_lock()  # No import can begin without it.
        if time.monotonic() > deadline or (locks == _later_locks() and not _is_importing()):
            return
        _imp.release_lock()
        _let_go(locks)
        time.sleep(_POLL_SECONDS)


def _after_fork_in_parent() -> None:
    _imp.release_lock()
    _gate.release()


def _after_fork_in_child() -> None:
    global _gate
    _gate = _thread.RLock()
    _imp.release_lock()


def _later_locks() -> list[Any]:
    found = (getattr(sys.modules.get(module), name, None) for module, name in _LATER_LOCKS.items())
    return [lock for lock in found if lock is not None]


def _let_go(locks: list[Any]) -> None:
    for lock in locks:
        try:  # noqa: SIM105  # contextlib is slow to import
            lock.release()
        except RuntimeError:  # Its module is still being imported, and has not taken it.
            pass


def _is_importing() -> bool:
    """Whether another thread is importing for this package, or may be just about to."""
    known = getattr(sys.modules["_frozen_importlib"], "_module_locks", {})
    owners = {lock.owner for reference in list(known.values()) if (lock := reference())}
    for thread, frame in sys._current_frames().items():
        if thread != _thread.get_ident() and _is_in(frame, _PACKAGE):
            is_starting = None in owners and _is_in(frame, "<frozen importlib")
            if thread in owners or is_starting:
                return True
    return False


def _is_in(frame: Any, folder: str) -> bool:
    while frame is not None and not frame.f_code.co_filename.startswith(folder):
        frame = frame.f_back
    return frame is not None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
