"""Pages that are still in their file, or are on their way there."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.io.image import Image
from gpufilt.io.samples import Pixels

_STRIP_PIXELS = 2**16


class Stack(NamedTuple):
    """A run of like pages that can be read region by region."""

    outline: Image
    """Says everything about them, but its pixels are a ``placeholder``."""
    read: Callable[[int, slice, slice], Pixels]
    """A page's rows and columns, as (rows, columns, channels)."""
    grain: tuple[int, int] = (1, 1)
    """The rows and columns that have to be decoded together."""
    tile: tuple[int, int] | None = None
    """Of a tiled file."""


class Writer(Protocol):
    """Writes pages region by region, one stack after the other."""

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        """Start a stack. Its regions are whole tiles, or else whole rows from the top down."""

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        """Store (rows, columns, channels)."""

    def finish(self) -> list[str]:
        """Complete the file, and name what it could not hold."""


def placeholder(shape: Sequence[int], dtype: DType) -> Pixels:
    """Zeros that take no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def strip_rows(image: Image) -> int:
    """How many rows are written together where there are no tiles."""
    return max(_STRIP_PIXELS // image.frames.shape[2], 1)


def write_whole(writer: Writer, image: Image, tile: tuple[int, int] | None) -> None:
    writer.begin(image, tile)
    for page, frame in enumerate(image.frames):
        writer.write(page, slice(0, len(frame)), slice(0, frame.shape[1]), frame)
