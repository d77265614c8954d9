"""The one tiler: cutting arrays into pieces that give the result of the whole.

A tile is read with a halo of real pixels and is never padded: at the image's edge the filters
apply their own border. Where some filter wraps, an edge tile also gets the strip along the
opposite edge, as if the middle of the image had been cut out, so any mix of modes is right.

    for tile in image_tiles(layout, sides, reach, wraps):
        result[tile.place] = tile.filter(function, tile.gather(array.__getitem__))
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias

from gpufilt.core.arrays import Array, library, on_gpu
from gpufilt.core.layout import Layout
from gpufilt.core.regions import Placement, placed
from gpufilt.core.windows import Reach

Index: TypeAlias = tuple[slice, ...]

# The memory that the temporaries of a piece may take.
_HOST_BUDGET = 24 << 20
_DEVICE_BUDGET = 48 << 20
_CACHED_BYTES = 6 << 20
_ROWS_PER_HALO_ROW = 2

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

    @property
    def inner(self) -> Index:
        """That part within what is gathered."""
        return tuple(stretch.inner for stretch in self.stretches)

    def gather(self, read: Callable[[Index], Array], chosen: Index = ()) -> Array:
        """The tile with its halo. ``read`` gets one slice for each axis."""
        axis = len(chosen)
        if axis == len(self.stretches):
            return read(chosen)
        pieces = [self.gather(read, (*chosen, part)) for part in self.stretches[axis].sources]
        return pieces[0] if len(pieces) == 1 else library(pieces[0]).concatenate(pieces, axis)

    def placed(self) -> AbstractContextManager[None]:
        """Within this, operations know where the gathered tile lies."""
        is_cut = any(len(stretch.sources) > 1 for stretch in self.stretches)
        origin = tuple(stretch.sources[0].start for stretch in self.stretches)
        return placed(_NO_PLACE if is_cut else Placement(origin, self.shape))

    def filter(self, function: Callable[[Array], Array], gathered: Array) -> Array:
        """The result for ``place``. Give ``function`` its channel axis: a tile's shape misleads."""
        with self.placed():
            return function(gathered)[self.inner]


def stretch(
    length: int, place: slice, before: int, after: int, wraps: bool, multiple: int = 1
) -> Stretch:
    """What ``place`` needs of an axis, for filters that reach ``before`` and ``after``.

    What is read starts at a ``multiple``.
    """
    low, high = place.start - before, place.stop + after
    if low < 0 or high > length:
        # A reflection turns one margin into the other.
        low, high = low - after, high + before
    sources = [slice(max(low, 0) // multiple * multiple, min(high, length))]
    offset = -sources[0].start
    if wraps and high - low >= length:
        sources, offset = [slice(0, length)], 0
    elif wraps and low < 0:
        sources.append(slice(low + length, length))
    elif wraps and high > length:
        sources.insert(0, slice(0, high - length))
        offset += high - length
    return Stretch(place, tuple(sources), slice(place.start + offset, place.stop + offset))


def cuts(length: int, side: int) -> Iterator[slice]:
    return (slice(start, min(start + side, length)) for start in range(0, length, side))


def even_split(length: int, longest: int) -> int:
    """The length of the fewest equal parts that are no longer than ``longest``."""
    return -(-length // -(-length // longest))


def tiles(
    shape: tuple[int, ...],
    sides: Sequence[int],
    reach: Reach,
    wraps: bool,
    multiple: int = 1,
    only: Mapping[int, int] | None = None,
) -> Iterator[Tile]:
    """Tiles in C order. ``sides`` and ``reach`` have an entry for each of the array's axes.

    ``only`` keeps those with one index on some axes.
    """
    chosen = {axis: [slice(index, index + 1)] for axis, index in (only or {}).items()}
    axes = [
        [
            stretch(length, place, before, after, wraps, multiple if before else 1)
            for place in chosen.get(axis) or cuts(length, max(side, 1))
        ]
        for axis, (length, side, before, after) in enumerate(zip(shape, sides, *reach, strict=True))
    ]
    return (Tile(combination, shape) for combination in itertools.product(*axes))


def image_tiles(
    layout: Layout,
    sides: Sequence[int],
    reach: Reach,
    wraps: bool,
    only: Mapping[int, int] | None = None,
) -> Iterator[Tile]:
    """Tiles of one image each, with all its channels. The entries are for the spatial axes."""
    channels = {} if layout.channel_axis is None else {layout.channel_axis: layout.plane_shape[-1]}

    def spread(entries: Sequence[int], elsewhere: int, known: dict[int, int]) -> tuple[int, ...]:
        known = known | dict(zip(layout.image_axes, entries[-layout.axes :], strict=True))
        return tuple(known.get(axis, elsewhere) for axis in range(len(layout.shape)))

    everywhere = Reach(*(spread(side, 0, {}) for side in reach))
    return tiles(layout.shape, spread(sides, 1, channels), everywhere, wraps, only=only)


def budget_of(images: Array) -> int:
    return _DEVICE_BUDGET if on_gpu(images) else _HOST_BUDGET


def bands(
    images: Array, bytes_per_sample: int, *, least_rows: int = 1, budget: int | None = None
) -> Iterator[tuple[slice, slice]]:
    """Indices of the first two axes that cover images, as primitives take them, in C order.

    A piece is several whole images, or a band of at least ``least_rows`` rows of one. So it is
    contiguous, and its temporaries take about ``budget`` bytes at ``bytes_per_sample``.
    """
    return bands_of(images.shape, bytes_per_sample, least_rows, budget or budget_of(images))


def cached_bands(images: Array, bytes_per_sample: int, halo: int) -> Iterator[tuple[slice, slice]]:
    """``bands`` whose temporaries stay in a CPU's last cache, unless ``halo`` rows would then be
    a large part of what each one reads.
    """
    ample = _ROWS_PER_HALO_ROW * halo * math.prod(images.shape[2:]) * bytes_per_sample
    budget = None if on_gpu(images) else min(max(_CACHED_BYTES, ample), _HOST_BUDGET)
    return bands(images, bytes_per_sample, budget=budget)


def bands_of(
    shape: tuple[int, ...], bytes_per_sample: int, least_rows: int, budget: int
) -> Iterator[tuple[slice, slice]]:
    count, rows, *others = shape
    row_bytes = max(math.prod(others) * bytes_per_sample, 1)
    height = max(budget // row_bytes, least_rows, 1)
    if height >= rows:
        return ((batch, slice(0, rows)) for batch in cuts(count, height // max(rows, 1)))
    return ((batch, band) for batch in cuts(count, 1) for band in cuts(rows, height))


def square_tiles(images: Array, pixels: int, halo: int, multiple: int = 1) -> Iterator[Tile]:
    """Pieces of about ``pixels`` for work with a wide halo: several images, or a part of one."""
    count, rows, columns, channels = images.shape
    width = even_split(columns, max(math.isqrt(pixels), pixels // rows, 8 * halo, 1))
    height = even_split(rows, max(pixels // width, 8 * halo, 1))
    sides = min(pixels // (rows * columns), count), height, width, channels
    return tiles(images.shape, sides, Reach(*[(0, halo, halo, 0)] * 2), False, multiple)
