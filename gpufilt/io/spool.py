"""Pages that wait in a nameless file, so that they can be read again in another order."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, cast

from gpufilt.core.dtypes import DType
from gpufilt.io.formats import Target
from gpufilt.io.image import Image
from gpufilt.io.raw import RawPlane, raw_pages
from gpufilt.io.samples import Pixels
from gpufilt.io.stacks import Stack


def scratch_file(folder: Path) -> BinaryIO:
    """Beside the output, as the system's folder for such files may be in memory."""
    return cast(BinaryIO, tempfile.TemporaryFile(dir=folder, prefix=".gpufilt-"))


class Spool:
    """Pages of ``shape``, which is (rows, columns, channels), in a file from ``scratch_file``."""

    def __init__(self, file: BinaryIO, shape: tuple[int, ...], dtype: DType) -> None:
        self.shape, self.dtype = shape, dtype
        self._plane = RawPlane(file, 0, shape[1], shape[2], dtype)
        self.read = raw_pages(file, 0, (0, *shape), dtype)

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        above = page * self.shape[0]
        self._plane.write(slice(above + rows.start, above + rows.stop), columns, pixels)


class SpoolingWriter:
    """For a format whose header depends on all the pixels: ``write`` gets each stack at the end."""

    def __init__(self, write: Callable[..., list[str]], file: BinaryIO, target: Target) -> None:
        self._write, self._file, self._folder = write, file, target.path.parent
        self._scratch, self._stacks = ExitStack(), list[Stack]()

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        file = self._scratch.enter_context(scratch_file(self._folder))
        self._spool = Spool(file, outline.frames.shape[1:], outline.pixels.dtype)
        self._stacks.append(Stack(outline, self._spool.read))

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        self._spool.write(page, rows, columns, pixels)

    def finish(self) -> list[str]:
        return self._write(self._file, *self._stacks)

    def close(self) -> None:
        self._scratch.close()
