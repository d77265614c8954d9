"""Filtering an array tile by tile, with the result that the whole array would give.

A tile is read with a halo of real pixels and is never padded: at the image's edge the filters
apply their own border. Where some filter wraps, an edge tile also gets the strip along the
opposite edge, as if the middle of the image had been cut out, so any mix of modes is right.

    for tile in tiles(shape, channel_axis, margins, sides, wraps):
        result[tile.place] = tile.filter(function, tile.gather(array.__getitem__))
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from gpufilt.core.arrays import Array, library
from gpufilt.core.layout import ChannelAxis, find_layout
from gpufilt.core.placement import Placement, placed
from gpufilt.core.windows import Margins

Index: TypeAlias = tuple[slice, ...]

_NO_PLACE = "noise cannot be added tile by tile in a pipeline that also has a step in mode='wrap'"


class Stretch(NamedTuple):
    """A tile along one axis."""

    place: slice
    sources: tuple[slice, ...]
    """What is read, one piece after the other."""
    inner: slice
    """Where ``place`` lies in what is read."""


class Tile(NamedTuple):
    stretches: tuple[Stretch, ...]
    shape: tuple[int, ...]
    """Of the whole array."""

    @property
    def place(self) -> Index:
        """The part of the result that this tile gives."""
        return tuple(stretch.place for stretch in self.stretches)

    def gather(self, read: Callable[[Index], Array], chosen: Index = ()) -> Array:
        """The tile with its halo. ``read`` gets one slice for each axis."""
        axis = len(chosen)
        if axis == len(self.stretches):
            return read(chosen)
        pieces = [self.gather(read, (*chosen, part)) for part in self.stretches[axis].sources]
        return pieces[0] if len(pieces) == 1 else library(pieces[0]).concatenate(pieces, axis)

    def filter(self, function: Callable[[Array], Array], gathered: Array) -> Array:
        """The result for ``place``. Give ``function`` its channel axis: a tile's shape misleads."""
        is_cut = any(len(stretch.sources) > 1 for stretch in self.stretches)
        origin = tuple(stretch.sources[0].start for stretch in self.stretches)
        with placed(_NO_PLACE if is_cut else Placement(origin, self.shape)):
            return function(gathered)[tuple(stretch.inner for stretch in self.stretches)]


def tiles(
    shape: tuple[int, ...],
    channel_axis: ChannelAxis,
    margins: Margins,
    sides: tuple[int, int],
    wraps: bool,
) -> Iterator[Tile]:
    """Tiles of ``sides`` (rows, columns), in C order: one image each, with all its channels."""
    layout = find_layout(shape, channel_axis)
    rows, columns = layout.image_axes
    cuts = {rows: (sides[0], *margins[:2]), columns: (sides[1], *margins[2:])}
    if layout.channel_axis is not None:
        cuts[layout.channel_axis] = (max(shape[layout.channel_axis], 1), 0, 0)
    axes = [
        list(stretches(length, *cuts.get(axis, (1, 0, 0)), wraps))
        for axis, length in enumerate(shape)
    ]
    return (Tile(combination, shape) for combination in itertools.product(*axes))


def stretches(length: int, side: int, before: int, after: int, wraps: bool) -> Iterator[Stretch]:
    for start in range(0, length, side):
        yield stretch(length, slice(start, min(start + side, length)), before, after, wraps)


def stretch(length: int, place: slice, before: int, after: int, wraps: bool) -> Stretch:
    """What ``place`` needs of an axis, for filters that reach ``before`` and ``after``."""
    low, high = place.start - before, place.stop + after
    if low < 0 or high > length:
        # A reflection turns one margin into the other.
        low, high = low - after, high + before
    sources = [slice(max(low, 0), min(high, length))]
    offset = -sources[0].start
    if wraps and high - low >= length:
        sources, offset = [slice(0, length)], 0
    elif wraps and low < 0:
        sources.append(slice(low + length, length))
    elif wraps and high > length:
        sources.insert(0, slice(0, high - length))
        offset += high - length
    return Stretch(place, tuple(sources), slice(place.start + offset, place.stop + offset))


def square_side(pixels: int, margins: Margins) -> int:
    """The side of a square tile that holds at most ``pixels`` with its halo; 0 if there is none."""
    reach = max(margins.above + margins.below, margins.left + margins.right)
    return max(math.isqrt(pixels) - 2 * reach, 0)
