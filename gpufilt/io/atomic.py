"""Files that appear under their final name only when they are complete."""

import errno
import os
import re
import shutil
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpufilt.io.errors import PathLike

_PARTIAL = re.compile(r"\.gpufilt-[0-9a-f]{16}\.part")
_ON_WINDOWS = sys.platform == "win32"
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # in seconds


@contextmanager
def complete_file(path: PathLike) -> Iterator[BinaryIO]:
    """A new file to write, which takes the name ``path`` if the block ends without an error.

    A file or link of that name is replaced, never written through.
    """
    path = Path(path)
    mode = _mode_to_keep(path)
    partial = _partial(path)
    try:
        with partial.open("x+b") as file:
            try:
                yield file
            except BaseException:
                with suppress(OSError):  # A flush that fails as well must not hide the cause.
                    file.close()
                raise
            if mode is not None:
                with suppress(OSError):  # Some file systems have no modes.
                    partial.chmod(mode)
                # A power cut must not cost both the old file and the new.
                file.flush()
                os.fsync(file.fileno())
        _move(partial, path)
    except BaseException:
        _remove(partial)
        raise


@contextmanager
def complete_folder(path: PathLike) -> Iterator[Path]:
    """``complete_file`` for a folder. One of that name is deleted once the new one is in place."""
    path = Path(path)
    partial, old = _partial(path), _partial(path)
    try:
        partial.mkdir()
        yield partial
        if os.path.lexists(path):
            _move(path, old)
        _move(partial, path)
    except BaseException:
        if os.path.lexists(old) and not os.path.lexists(path):
            _move(old, path)
        raise
    finally:
        _remove(partial)
        _remove(old)


def _move(source: Path, target: Path) -> None:
    """Windows refuses while any program has either open, as a virus scanner has for a moment."""
    for pause in _PAUSES * _ON_WINDOWS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError:
        if not _ON_WINDOWS:
            raise
        cause = "It is open in another program, or read-only"
        raise PermissionError(errno.EACCES, cause, str(target)) from None


def _partial(path: Path) -> Path:
    # Not made from the final name, which may already be as long as a name can be.
    return path.parent / f".gpufilt-{os.urandom(8).hex()}.part"


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            if _ON_WINDOWS:  # which deletes no file that is read-only
                path.chmod(stat.S_IWRITE)
            path.unlink()


def _mode_to_keep(path: Path) -> int | None:
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "It is not a regular file", str(path))
    return stat.S_IMODE(mode)


def remove_partial_files(folder: PathLike) -> None:
    """Delete what killed processes left in ``folder``. No other process may be writing there."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if _PARTIAL.fullmatch(entry.name):
                _remove(Path(entry.path))
