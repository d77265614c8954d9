"""Files that appear under their final name only when they are complete."""

import errno
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpufilt.io.errors import PathLike

_PARTIAL = re.compile(r"\.gpufilt-[0-9a-f]{16}\.part")


@contextmanager
def complete_file(path: PathLike) -> Iterator[BinaryIO]:
    """A new file to write, which takes the name ``path`` if the block ends without an error.

    A file or link of that name is replaced, never written through.
    """
    path = Path(path)
    mode = _mode_to_keep(path)
    # Not made from the final name, which may already be as long as a name can be.
    partial = path.parent / f".gpufilt-{os.urandom(8).hex()}.part"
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
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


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
                with suppress(OSError):
                    Path(entry.path).unlink()
