"""Telling the user something: a warning, or that a kernel is being compiled."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOGGER = "gpufilt"

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def say_compiling(kernel: str) -> None:
    import logging  # only a process that compiles pays for this import

    logging.getLogger(LOGGER).info("compiling the kernel %s", kernel)


def warn(message: str) -> None:
    """A ``UserWarning`` that points to the caller's line, unless someone is listening."""
    if (listener := _listener.get()) is not None:
        listener(message)
        return
    frame, level, package = sys._getframe(), 1, __file__.rsplit(os.sep, 2)[0] + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def listening(listener: Callable[[str], None] | None) -> Iterator[None]:
    """Within this, the thread's warnings go to ``listener``, if there is one."""
    token = _listener.set(listener or _listener.get())
    try:
        yield
    finally:
        _listener.reset(token)
