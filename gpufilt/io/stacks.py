"""Pages that are still in their file, or are on their way there."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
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
    claimed_levels: int | None = None
    """A grey scale smaller than the samples', as in OME's word that they hold 12-bit data."""

    def outline_given(self, pieces: Iterable[Pixels]) -> Image:
        """The outline with the claimed grey scale, if all the pixels bear it out."""
        levels = self.claimed_levels
        if levels and all(piece.max() < levels for piece in pieces):
            return replace(self.outline, levels=levels)
        return self.outline

    def pieces(self, rows: int, columns: int) -> Iterator[Pixels]:
        """All the pixels, in regions of at most this size."""
        pages, height, width, _ = self.outline.frames.shape
        corners = itertools.product(range(pages), range(0, height, rows), range(0, width, columns))
        for page, top, left in corners:
            bottom, right = min(top + rows, height), min(left + columns, width)
            yield self.read(page, slice(top, bottom), slice(left, right))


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
