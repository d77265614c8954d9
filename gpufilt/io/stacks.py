"""Pages that are still in their file, or are on their way there."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from gpufilt.core.dtypes import DType
from gpufilt.core.tiling import Index, cuts
from gpufilt.io.extents import Extent, announce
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
    mask: "Stack | None" = None
    """Pages of the same size that are 0 where these hold nothing."""
    chunk: tuple[int, ...] = ()
    """How many pages are coded together along each of their axes; by default one."""
    read_block: Callable[[Index], Pixels] | None = None
    """For pages that are coded together: a slice of each axis up to X, with a channel axis."""
    is_whole: bool = False
    """Whether all of it is decoded as soon as any is read."""

    @property
    def extent(self) -> Extent:
        return Extent.of(self.outline, self.mask is not None)._replace(is_packed=self.is_whole)

    def block(self, index: Index) -> Pixels:
        """A slice of each axis up to X, with all channels on an axis of their own."""
        if self.read_block is not None:
            return self.read_block(index)
        batch = self.outline.batch_shape
        pages, region = pages_of(batch, index), index[len(batch) : len(batch) + 2]
        first = self.read(int(pages.flat[0]), *region)
        if pages.size == 1:
            return first.reshape(*pages.shape, *first.shape)
        frames = np.empty((pages.size, *first.shape), first.dtype)
        frames[0] = first
        for at, page in enumerate(pages.flat[1:], 1):
            frames[at] = self.read(int(page), *region)
        return frames.reshape(*pages.shape, *first.shape)

    def piece(self, index: Index) -> Image:
        """``block`` as an image with the meaning of the whole."""
        pixels = self.block(index)
        image = replace(
            self.outline, pixels=pixels if self.outline.channel_axis else pixels[..., 0]
        )
        return image if self.mask is None else image.masked_by(self.mask.block(index))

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

    def bands(self, pages: Iterable[int] | None = None) -> Iterator[Pixels]:
        """All the pixels, or those of ``pages`` in turn, some whole rows at a time."""
        count, height, width, _ = self.outline.frames.shape
        for page in range(count) if pages is None else pages:
            for rows in cuts(height, 2 * strip_rows(self.outline)):
                yield self.read(int(page), rows, slice(0, width))


class Writer(Protocol):
    """Writes pages region by region, one stack after the other."""

    def begin(self, outline: Image, tile: tuple[int, int] | None) -> None:
        """Start a stack. Its regions are whole tiles or strips; a tile of 0 columns is a strip."""

    def write(self, page: int, rows: slice, columns: slice, pixels: Pixels) -> None:
        """Store (rows, columns, channels)."""

    def finish(self) -> list[str]:
        """Complete the file, and name what it could not hold."""

    def close(self) -> None:
        """Let go of scratch files, whether it is complete or not."""


def pages_of(batch: tuple[int, ...], index: Index) -> Pixels:
    """The numbers of the pages that ``index`` takes of the axes ``batch``, in its shape."""
    ranges = np.ix_(*(np.arange(part.start, part.stop) for part in index[: len(batch)]))
    return np.asarray(np.ravel_multi_index(ranges, batch) if batch else 0)


def read_whole(stack: Stack) -> Image:
    announce(stack.extent)
    image = stack.piece(tuple(slice(0, side) for side in stack.outline.pixels.shape))
    return replace(image, levels=stack.outline_given([image.pixels]).levels)


def stack_of(image: Image) -> Stack:
    """Pages in memory, for code that takes those of a file."""
    frames = image.frames
    return Stack(image, lambda page, rows, columns: frames[page, rows, columns])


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
