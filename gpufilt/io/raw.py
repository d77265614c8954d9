"""Regions of uncompressed pixels in a file.

They are read and written, not mapped: a mapping counts against a limit on memory, and meets a full
disk with a signal.
"""

import io
import math
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.io.errors import truncated
from gpufilt.io.samples import Pixels


class RawPlane(NamedTuple):
    """Rows of ``width`` pixels of ``channels`` samples, one after the other from ``offset``."""

    file: BinaryIO
    offset: int
    width: int
    channels: int
    dtype: DType
    """In the file's byte order."""

    def read(self, rows: slice, columns: slice, out: Pixels) -> None:
        """Fill ``out``, which is C-ordered and in native byte order."""
        for run in self._runs(rows, columns, out):
            if self.file.readinto(run) != run.nbytes:  # type: ignore[attr-defined]
                raise truncated("it ends before its last row")
        if not self.dtype.isnative:
            out.byteswap(inplace=True)

    def write(self, rows: slice, columns: slice, pixels: Pixels) -> None:
        for run in self._runs(rows, columns, np.ascontiguousarray(pixels, self.dtype)):
            self.file.write(run)

    def _runs(self, rows: slice, columns: slice, pixels: Pixels) -> Iterator[memoryview]:
        """Each stretch of ``pixels`` that is unbroken in the file, with the file at its place."""
        pixel = self.channels * self.dtype.itemsize
        whole = columns.stop - columns.start == self.width
        octets = pixels.reshape(1 if whole else len(pixels), -1).view(np.uint8)
        for row, run in enumerate(octets, rows.start):
            self.file.seek(self.offset + (row * self.width + columns.start) * pixel)
            yield run.data


def raw_pages(
    file: BinaryIO, offset: int, shape: tuple[int, ...], stored: DType
) -> Callable[[int, slice, slice], Pixels]:
    """What reads a region of a page, of (pages, rows, columns, channels) from ``offset`` on."""
    _, height, width, channels = shape
    if isinstance(file, io.BufferedReader):  # The size of what is inflated shows only at its end.
        size, end = file.seek(0, os.SEEK_END), offset + math.prod(shape) * stored.itemsize
        if end > size:
            raise truncated(f"it has {size} of its {end} bytes")
    plane = RawPlane(file, offset, width, channels, stored)

    def read(page: int, rows: slice, columns: slice) -> Pixels:
        size = (rows.stop - rows.start, columns.stop - columns.start, channels)
        pixels, above = np.empty(size, stored.newbyteorder("=")), page * height
        plane.read(slice(above + rows.start, above + rows.stop), columns, pixels)
        return pixels

    return read
