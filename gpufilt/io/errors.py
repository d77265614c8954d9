"""The one error of this package, and the checks that every reader makes."""

import errno
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


class ImageFileError(OSError, ValueError):
    """An image file could not be read or written.

    ``path`` names the file and ``cause`` says why. ``errno`` is set if the system refused.
    """

    def __init__(self, path: PathLike, cause: str, errno: int | None = None) -> None:
        super().__init__(f"{os.fspath(path)}: {cause}")
        self.path, self.cause, self.errno = os.fspath(path), cause, errno

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.cause, self.errno)


class _NotFoundError(ImageFileError, FileNotFoundError):
    pass


class _PermissionError(ImageFileError, PermissionError):
    pass


_BY_ERRNO = {errno.ENOENT: _NotFoundError, errno.EACCES: _PermissionError}


class RefusalError(Exception):
    """A cause, in our own words, from code that does not know the file's name."""


@contextmanager
def blaming(path: PathLike, failure: str) -> Iterator[None]:
    """Turn whatever goes wrong into an ImageFileError; ``failure`` introduces a codec's words."""
    try:
        yield
    except ImageFileError:
        raise
    except RefusalError as error:
        raise ImageFileError(path, str(error)) from None
    except EOFError:
        raise ImageFileError(path, str(truncated("its data ends early"))) from None
    except MemoryError:
        raise ImageFileError(path, "there is not enough memory for it", errno.ENOMEM) from None
    except Exception as error:  # Codecs meet damaged data with every kind of exception.
        if isinstance(error, OSError) and error.errno and error.strerror:
            cause = error.strerror[0].lower() + error.strerror[1:]
            raise _BY_ERRNO.get(error.errno, ImageFileError)(path, cause, error.errno) from None
        words = " ".join(str(error).partition("\nTraceback")[0].split()) or type(error).__name__
        raise ImageFileError(path, f"{failure} ({words})") from error


class _Silence:
    """``catch_warnings`` for threads that overlap: the first starts it, and the last ends it."""

    def __init__(self) -> None:
        self._lock, self._count = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._count:
                self._catching = warnings.catch_warnings(action="ignore")
                self._catching.__enter__()
            self._count += 1
        try:
            yield
        finally:
            with self._lock:
                self._count -= 1
                if not self._count:
                    self._catching.__exit__(None, None, None)


unwarned = _Silence()
"""For libraries that warn of a file's quirks and go on. Those that matter are errors here."""


def truncated(detail: str) -> RefusalError:
    return RefusalError(f"the file is truncated: {detail}")


def damaged(detail: str) -> RefusalError:
    return RefusalError(f"the file is damaged: {detail}")


def check_size(width: int, height: int, pages: int, max_pixels: int) -> None:
    """Refuse a header that declares no pixels or too many."""
    size = f"{width} x {height} pixels" + ("" if pages == 1 else f" on each of {pages} pages")
    if min(width, height, pages) <= 0:
        raise RefusalError(f"the image is empty: its header declares {size}")
    if width * height * pages > max_pixels:
        raise too_large(size, max_pixels)


def too_large(size: str, max_pixels: int) -> RefusalError:
    return RefusalError(
        f"the image is too large: its header declares {size}, "
        f"and the limit (max_pixels, --max-pixels) is {max_pixels} pixels"
    )
