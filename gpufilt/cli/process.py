"""What may befall the process under any command: Ctrl-C, and streams that are closed or full."""

import errno
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

FAILED_STATUS = 1
INTERRUPTED_STATUS = 130


@contextmanager
def handling(number: int, handler: Callable[..., object], for_good: bool = False) -> Iterator[None]:
    """Handle a signal, unless it is ignored, as in a job that a shell has put in the background."""
    previous = None
    if signal.getsignal(number) != signal.SIG_IGN:
        with suppress(ValueError):  # Only the main thread may.
            previous = signal.signal(number, handler)
    try:
        yield
    finally:
        if previous is not None and not for_good:
            signal.signal(number, previous)


def ending_on_ctrl_c(for_good: bool) -> Any:
    """An exception would not do: libraries that are being imported turn it into other errors."""
    return handling(signal.SIGINT, lambda *_: os._exit(INTERRUPTED_STATUS), for_good)


class _Forgiving:
    """A stream that drops what it cannot write, and remembers why."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.failure: OSError | None = None
        if hasattr(stream, "reconfigure"):  # a file name need not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._try(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._try(self._stream.flush)

    def _try(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = self.failure or error
            with suppress(OSError):  # or Python would meet the error again as it exits
                _to_nowhere(self._stream.fileno())


@contextmanager
def forgiving_streams(needs_output: bool) -> Iterator[None]:
    """No failure to print ends the command. If it ``needs_output``, it then fails at its end."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # The next file would get this number, and a codec's warnings with it.
            _to_nowhere(descriptor)
    streams = sys.stdout, sys.stderr
    with open(os.devnull, "w", encoding="utf-8") as nowhere:  # noqa: PTH123
        sys.stdout, sys.stderr = output, errors = [_Forgiving(x or nowhere) for x in streams]
        try:
            yield
        except SystemExit as end:
            output.flush()
            if output.failure is None or not needs_output or end.code:
                raise
            if output.failure.errno != errno.EPIPE:  # as `head` closes it
                errors.write(f"error: the output cannot be written: {output.failure.strerror}\n")
            raise SystemExit(FAILED_STATUS) from None
        finally:
            errors.flush()
            sys.stdout, sys.stderr = streams


def _to_nowhere(descriptor: int) -> None:
    if (nowhere := os.open(os.devnull, os.O_RDWR)) == descriptor:
        os.set_inheritable(descriptor, True)
    else:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
