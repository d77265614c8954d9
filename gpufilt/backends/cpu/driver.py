"""The tile driver: it cuts an output into tiles for the threads, and owns the border.

A kernel loops ``for tile in tiles(grid)``, takes ``plane_of`` each ``Source``, and has ``fetch``
put the rows that it wants into its scratch, converted and with their halo. So no padded copy is
ever made, and edge and interior take one path. Positions count from the tile's corner.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu.jit import (
    Fixed,
    Kernel,
    allocate,
    any_lane,
    apply,
    cast,
    greatest,
    inline,
    is_float,
    lanes_of,
    load,
    maximum,
    minimum,
    outlined,
    saturate,
    shuffle,
    splat,
    store,
    to_staged,
    vectors,
    where,
    zeros,
)
from gpufilt.backends.cpu.threads import claimed_in_runs, run_on, thread_count
from gpufilt.backends.marking import Marked
from gpufilt.core.arrays import Array
from gpufilt.core.borders import CONSTANT, MIRROR, NEAREST, SHRINK, WRAP, Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.regions import WHOLE, Region

_TILES_PER_THREAD = 8  # so that none is left to finish alone
_PATTERN_SAMPLES = 16


class TileShape(NamedTuple):
    """What a kernel would like of a tile's rows and columns. A tile is one slice deep."""

    largest: tuple[int, int]
    multiples: tuple[int, int] = (1, 1)
    ample_rows: int = 1
    """Below this many rows the halo costs so much that tiles only shrink to occupy each thread."""
    by_channel: bool = False
    """Whether each channel has tiles of its own."""
    overlap: bool = False
    """Whether all have one size, as the last of a row or column overlaps its neighbour."""


class Grid(NamedTuple):
    """How an output is cut. The tuples have an entry for each spatial axis."""

    tasks: Any
    run: Any
    """How many tiles a thread takes at a time."""
    extent: Any
    tile: Any
    counts: Any
    channels: int
    by_channel: bool
    overlap: bool


class Tile(NamedTuple):
    image: Any
    channel: Any
    """None where the tile has all channels."""
    start: Any
    shape: Any


class Source(NamedTuple):
    """Images, extended without end. As ``plane_of`` gives it, it starts at a tile's corner."""

    pixels: Any
    shape: Any
    origin: Any
    modes: Any
    fill: Any
    """What lies outside. Its type is the one that ``fetch`` converts pixels to."""
    channels: int
    image_step: Any
    is_planar: bool = False
    marks: Any = None
    """For ``Marked`` images, the source of their marks."""


def source_of(
    images: Array, border: Border, region: Region = WHOLE, staged: DType | None = None
) -> Source:
    """``staged`` is as for ``staged_value``; by default pixels stay as they are."""
    if type(images) is Marked:
        marks = source_of(images.marks, border._replace(cval=int(not border.shrinks)), region)
        return source_of(images.images, border, region, staged)._replace(marks=marks)
    shape, halo = images.shape[1:-1], region.halo
    fill = _fill(repr(border.cval), border.cval, images.dtype, staged or images.dtype)
    step = images.size // len(images) if len(images) > 1 else 0
    origin = halo + (0,) * (len(shape) - len(halo))
    return Source(images, shape, origin, border.codes, fill, Fixed(images.shape[-1]), step)


@functools.lru_cache(maxsize=256)
def _fill(text: str, cval: float, source: DType, staged: DType) -> Any:
    """``text`` tells -0.0 from 0.0."""
    return staged_value(cval, source, staged)


def cut(out: Array, wanted: TileShape, cycles: float, most: int | None = None) -> tuple[Grid, int]:
    """The grid for about ``cycles`` of work, and how many threads, up to ``most``, it is worth."""
    threads = thread_count(cycles)
    return _cut(out.shape, wanted, min(threads, most or threads))


@functools.lru_cache(maxsize=256)
def _cut(shape: tuple[int, ...], wanted: TileShape, threads: int) -> tuple[Grid, int]:
    images, *slices, rows, columns, channels = shape

    def side(length: int, parts: int, multiple: int) -> int:
        return min(-(-length // (parts * multiple)) * multiple, length)

    width = side(columns, -(-columns // wanted.largest[1]), wanted.multiples[1])
    others = images * math.prod(slices) * -(-columns // width) * channels**wanted.by_channel
    bands = -(-rows // wanted.largest[0])
    if threads > 1:
        least, ample = (-(-share * threads // others) for share in (1, _TILES_PER_THREAD))
        bands = max(bands, min(ample, rows // wanted.ample_rows))
        bands += -bands % least
        if bands < ample:  # few tiles must come out even, or some threads stand idle
            bands = min(range(bands, 2 * bands + 1), key=lambda n: -(-n * others // threads) / n)
    height = side(rows, bands, wanted.multiples[0])
    counts = (*slices, -(-rows // height), -(-columns // width))
    tile, count = (*[1] * len(slices), height, width), others * counts[-2]
    # Threads that work side by side on the same rows prefetch each other's output away.
    run = counts[-1] if count >= counts[-1] * threads * _TILES_PER_THREAD else 1
    grid = Grid(count, run, shape[1:-1], tile, counts, Fixed(channels), *wanted[3:])
    return grid, min(threads, count)


def run_tiles(body: Kernel, cutting: tuple[Grid, int], *arguments: Any, **constants: Any) -> None:
    """Run ``body(grid, *arguments)`` over what ``cut`` gave."""
    run_on(cutting[1], body, (cutting[0], *arguments), constants)


def tiles(grid: Grid) -> Iterable[Tile]:
    """The tiles that no other thread has taken yet."""

    def tile(number: Any) -> Tile:
        channel, places = None, list[tuple[Any, Any]]()
        if grid.by_channel:
            number, channel = _divided(number, grid.channels)
        for extent, side, count in zip(*(x[::-1] for x in grid[2:5]), strict=True):
            number, index = _divided(number, count)
            start = minimum(index * side, extent - side) if grid.overlap else index * side
            places.insert(0, (start, side if grid.overlap else minimum(side, extent - start)))
        return Tile(number, channel, *zip(*places, strict=True))

    return claimed_in_runs(grid.tasks, grid.run)._replace(item=tile)


def _divided(number: Any, divisor: Any) -> tuple[Any, Any]:
    quotient = apply("div", number, cast(divisor, number))
    return quotient, number - quotient * divisor


def out_row(out: Any, grid: Grid, tile: Tile, row: Any, channels: int | None = None) -> Any:
    """Where a row of the tile starts in an output, which by default has the grid's channels."""
    place = tile.image
    for extent, start in zip(grid.extent, tile.start, strict=True):
        place = place * extent + start
    channel = 0 if tile.channel is None else tile.channel
    return out + ((place + row * grid.extent[-1]) * (channels or grid.channels) + channel)


def plane_of(source: Source, tile: Tile) -> Source:
    channel = 0 if tile.channel is None else tile.channel
    return source._replace(
        pixels=source.pixels + (tile.image * source.image_step + channel),
        origin=tuple(one + other for one, other in zip(source.origin, tile.start, strict=True)),
        is_planar=tile.channel is not None,
        marks=source.marks and plane_of(source.marks, tile),
    )


@inline
def source_index(index: Any, length: Any, mode: Any) -> Any:
    """Where position ``index`` of an extended axis comes from; -1 for nowhere."""
    if cast(index, np.uint64) < cast(length, np.uint64):
        return index
    if mode == NEAREST:
        return 0 if index < 0 else length - 1
    if mode >= CONSTANT:
        return -1
    period = length if mode == WRAP else max(2 * length - 2 * (mode == MIRROR), 1)
    if not -period <= index < period:
        index %= period
    index += period if index < 0 else 0
    return index if index < length else period - index - (mode != MIRROR)


def row_of(plane: Source, *offsets: Any) -> tuple[Any, Any]:
    """A row's first pixel in the image, and whether the border has only the fill there."""
    line = signs = 0
    for offset, origin, length, mode in zip(
        offsets, plane.origin, plane.shape, plane.modes, strict=False
    ):
        index = source_index(origin + offset, length, mode)
        line, signs = line * length + index, signs | index
    return plane.pixels + line * plane.shape[-1] * plane.channels, signs < 0


@inline
def filled_row(source: Source, count: Any) -> Any:
    """Scratch to read in the place of a row where the border has only the fill."""
    row, lanes = allocate(count, source.fill), lanes_of(source.fill)
    for at in range(0, count if source.modes[-2] >= CONSTANT else 0, lanes):
        store(row, at, splat(source.fill, lanes))
    return row


@inline
def row_in_place(plane: Source, row: Any, filled: Any) -> Any:
    """A row at the tile's first column, unconverted; ``filled`` is from ``filled_row``."""
    pixels, is_missing = row_of(plane, row)
    return filled if is_missing else pixels + plane.origin[-1] * plane.channels


def row_ahead(plane: Source, *offsets: Any) -> Any:
    """A row at the tile's first column, with no regard for the border: one to prefetch."""
    place = 0
    for offset, origin, length in zip((*offsets, 0), plane.origin, plane.shape, strict=True):
        place = place * length + origin + offset
    return plane.pixels + place * plane.channels


def uncut(plane: Source, axis: int, first: Any, count: Any) -> tuple[Any, Any]:
    """Which of ``count`` positions from ``first`` the mode "shrink" leaves: a start and a stop."""
    begin, end = _inside(plane, axis, first, count)
    shrinks = plane.modes[axis] == SHRINK
    return where(shrinks, begin, 0), where(shrinks, end, count)


def _inside(plane: Source, axis: int, first: Any, count: Any) -> tuple[Any, Any]:
    start = plane.origin[axis] + first
    begin = minimum(maximum(-start, 0), count)
    return begin, minimum(maximum(plane.shape[axis] - start, begin), count)


@inline
def sample_at(plane: Source, row: tuple[Any, Any], column: Any, channel: Any = 0) -> Any:
    """One converted sample of what ``row_of`` gave."""
    index = source_index(plane.origin[-1] + column, plane.shape[-1], plane.modes[-1])
    if row[1] or index < 0:
        return plane.fill
    return to_staged(row[0][index * plane.channels + channel], plane.fill)


@inline
def fetch(
    plane: Source,
    offsets: Sequence[Any],
    first: Any,
    count: Any,
    targets: Sequence[Any],
    lift: Callable[[Any], Sequence[Any]] | None = None,
    blanks: bool = False,
) -> Any:
    """Put ``count`` pixels of a row, from column ``first`` on, into ``targets``.

    ``lift`` turns converted samples into one value for each target. With ``blanks``, all that
    "shrink" cuts off is zero. If floats are converted to keys, the result says whether one is NaN.
    """
    row, is_missing = row_of(plane, *offsets)
    stride, group = (plane.channels, 1) if plane.is_planar else (1, plane.channels)
    lanes, start = lanes_of(plane.fill), plane.origin[-1] + first
    has_keys = is_float(row) and not is_float(plane.fill)
    begin, end = _inside(plane, -1, first, count)
    # A vector of one channel reads into the pixel after its last.
    end -= (stride > 1) & (start + end == plane.shape[-1]) & (end > begin)
    if is_missing or (end - begin) * group < lanes:
        begin = end = count

    def put(at: Any, samples: Any) -> Any:
        values = to_staged(samples, plane.fill)
        for target, term in zip(targets, lift(values) if lift else [values], strict=True):
            store(target, at, splat(term, samples.lanes))
        return values

    def converted(at: Any, lanes: int) -> Any:
        samples = load(row, start * plane.channels + at * stride, lanes * stride)
        return put(at, shuffle(samples, range(0, lanes * stride, stride)))

    # The usual margins are written in vectors, which the row itself then overwrites in part.
    period, size = max(_PATTERN_SAMPLES // group, 1), _PATTERN_SAMPLES
    is_usual = stride == 1 and group <= size
    is_usual = is_usual and (plane.modes[-1] == NEAREST) & ((end - begin) * group >= size)
    if is_usual:
        edge = load(row, (start + begin) * group, size)
        for at in range(0, begin * group, period * group):
            put(at, shuffle(edge, [index % group for index in range(size)]))
        edge = load(row, (start + end) * group - size, size)
        for at in range(count * group, end * group, -period * group):
            put(at - size, shuffle(edge, [size - group + x % group for x in range(-size, 0)]))

    peak, at = zeros(plane.fill, lanes), begin * group
    if lift is None and stride == 1:
        while at + 2 * lanes <= end * group:
            peak = maximum(peak, maximum(converted(at, lanes), converted(at + lanes, lanes)))
            at += 2 * lanes
    for place in vectors(end * group, lanes, at):
        peak = maximum(peak, converted(place, lanes))
    has_nan: Any = has_keys and any_lane(peak == greatest(peak))

    for side in range(0 if is_usual else 2):
        low, high = (0, begin) if side == 0 else (end, count)
        # Where a margin repeats one pixel, a pattern is copied in vectors.
        is_beyond = start + high <= 0 or start + low >= plane.shape[-1]
        is_flat = is_missing or (is_beyond and not NEAREST < plane.modes[-1] < CONSTANT)
        stop = min(low + period, high) if is_flat else high
        for column in range(low, stop):
            index = source_index(start + column, plane.shape[-1], plane.modes[-1])
            for channel in range(group):
                value = plane.fill
                is_outside = is_missing | (index < 0)
                if not is_outside:
                    value = to_staged(row[index * plane.channels + channel], plane.fill)
                has_nan |= has_keys and value == greatest(value)
                for target, term in zip(targets, lift(value) if lift else [value], strict=True):
                    is_cut = blanks and is_outside & (plane.modes[-1] == SHRINK)
                    target[column * group + channel] = where(is_cut, 0, term)
        if stop < high:
            patterns = [load(target, low * group, period * group) for target in targets]
            for column in vectors(high, period, stop):
                for target, pattern in zip(targets, patterns, strict=True):
                    store(target, column * group, pattern)
    return has_nan


@outlined
def fetch_row(plane: Source, offsets: Sequence[Any], first: Any, count: Any, target: Any) -> Any:
    """``fetch`` without a ``lift``, compiled once however often a kernel calls it."""
    return fetch(plane, offsets, first, count, [target])


@inline
def read(plane: Source, offsets: Sequence[Any], sample: Any, lanes: int, spare: Any) -> Any:
    """A vector of a row's converted samples, for a kernel whose window is too large to fetch.

    ``spare`` has room for the vector and two more pixels.
    """
    row, is_missing = row_of(plane, *offsets)
    at = plane.origin[-1] * plane.channels + sample
    if not is_missing and 0 <= at <= plane.shape[-1] * plane.channels - lanes:
        return to_staged(load(row, at, lanes), plane.fill)
    first = sample // plane.channels
    fetch_row(plane, offsets, first, lanes // plane.channels + 2, spare)
    return load(spare, sample - first * plane.channels, lanes)


@inline
def extend(plane: Source, line: Any, before: Any, after: Any) -> None:
    """Give its halo to a whole row that a kernel has computed column by column."""
    alone = Source(line, plane.shape[-1:], (0,), plane.modes[-1:], plane.fill, plane.channels, 0)
    fetch_row(alone, (), -before, before, line - before * plane.channels)
    fetch_row(alone, (), plane.shape[-1], after, line + plane.shape[-1] * plane.channels)


@outlined
def restore_unmarked(plane: Source, row: Any, target: Any, count: Any) -> None:
    """In ``count`` outputs of a row, put the pixel back wherever its mark is 0."""
    pixels, marks, lanes = row_ahead(plane, row), row_ahead(plane.marks, row), lanes_of(target)
    for at in range(0, count - lanes + 1, lanes):
        own = saturate(load(pixels, at, lanes), target)
        store(target, at, where(load(marks, at, lanes) == 0, own, load(target, at, lanes)))
    for at in range(count & -lanes, count):
        target[at] = where(marks[at] == 0, saturate(pixels[at], target), target[at])
