"""NumPy's .npy. Only the header's literal is parsed; nothing is ever unpickled."""

import math
import os
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from gpufilt.core import dtypes
from gpufilt.core.dtypes import DType
from gpufilt.io.errors import RefusalError, check_size, damaged, truncated
from gpufilt.io.extents import Extent, announce
from gpufilt.io.formats import Source, Target
from gpufilt.io.image import Image
from gpufilt.io.raw import RawPlane, raw_pages
from gpufilt.io.samples import Pixels
from gpufilt.io.stacks import Stack, placeholder, write_whole


def read(file: BinaryIO, source: Source) -> Image:
    outline, stored, is_fortran = _header(file, source.max_pixels)
    announce(Extent.of(outline))
    shape = outline.pixels.shape
    pixels = np.empty(shape[::-1] if is_fortran else shape, outline.pixels.dtype)
    whole = RawPlane(file, file.tell(), pixels.size, 1, stored)
    whole.read(slice(0, 1), slice(0, pixels.size), pixels)
    return replace(outline, pixels=np.ascontiguousarray(pixels.T) if is_fortran else pixels)


def _header(file: BinaryIO, max_pixels: int) -> tuple[Image, DType, bool]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(12)
    is_short = start[6:7] == b"\1"
    if 10 + int.from_bytes(start[8 : 10 if is_short else 12], "little") > size:
        raise truncated("it ends in its header")
    file.seek(8)
    parse = npy_format.read_array_header_1_0 if is_short else npy_format.read_array_header_2_0
    shape, is_fortran, stored = parse(file)
    if stored.hasobject:
        raise RefusalError("it holds pickled Python objects, which are never loaded")
    try:
        dtype = dtypes.supported(stored, "the array")
    except TypeError as error:
        raise RefusalError(str(error)) from None
    if len(shape) < 2:
        raise RefusalError(f"an image has rows and columns, and this array has shape {shape}")
    if min(shape) < 0:
        raise damaged(f"its header declares shape {shape}")
    plane = shape[:-1] if len(shape) > 2 and 0 < shape[-1] <= 4 else shape
    check_size(plane[-1], plane[-2], math.prod(plane[:-2]), max_pixels)
    if (end := file.tell() + math.prod(shape) * dtype.itemsize) > size:
        raise truncated(f"it has {size} of its {end} bytes")
    outline = Image.from_array(placeholder(shape, dtype))
    # An array has no alpha: every channel is filtered, as it would be after numpy.load.
    return replace(outline, extras=("data",) if outline.extras else ()), stored, is_fortran


def stacks(file: BinaryIO, source: Source) -> list[Stack]:
    outline, stored, is_fortran = _header(file, source.max_pixels)
    (pages, height, width, channels), offset = outline.frames.shape, file.tell()

    def read_fortran(page: int, rows: slice, columns: slice) -> Pixels:
        """The file holds (channels, columns, rows, pages), with the pages' axes reversed."""
        pixels, batch = _region(outline, rows, columns), outline.batch_shape or (1,)
        place = np.ravel_multi_index(np.unravel_index(page, batch), batch, order="F")
        plane = RawPlane(file, offset, height, pages, stored)
        line = np.empty((1, len(pixels), pages), pixels.dtype)
        for channel in range(channels):
            for index, column in enumerate(range(columns.start, columns.stop)):
                row = channel * width + column
                plane.read(slice(row, row + 1), rows, line)
                pixels[:, index, channel] = line[0, :, place]
        return pixels

    return [
        Stack(
            outline,
            read_fortran if is_fortran else raw_pages(file, offset, outline.frames.shape, stored),
        )
    ]


def _region(outline: Image, rows: slice, columns: slice) -> Pixels:
    return np.empty(outline.frames[0, rows, columns].shape, outline.pixels.dtype)


class Writer:
    def __init__(self, file: BinaryIO, target: Target) -> None:
        self._file = file

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        shape, dtype = outline.pixels.shape, outline.pixels.dtype
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(self._file, header)
        _, self._height, width, channels = outline.frames.shape
        self._plane = RawPlane(self._file, self._file.tell(), width, channels, dtype)

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        above = page * self._height
        self._plane.write(slice(above + rows.start, above + rows.stop), columns, pixels)

    def finish(self) -> list[str]:
        return []

    def close(self) -> None:
        pass


def write(file: BinaryIO, image: Image, target: Target) -> list[str]:
    writer = Writer(file, target)
    write_whole(writer, image, None)
    return writer.finish()
