"""Ranks of large windows on the CPU: choosing a method and its tiles."""

import functools
import math
from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.rank.histograms import slide_histograms, steps_for
from gpufilt.backends.cpu.rank.job import Shape, Wanted
from gpufilt.backends.cpu.rank.ordinal import LONGEST_REGION, walk_ordinals
from gpufilt.backends.cpu.rank.slices import take_slices
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.arrays import Array, frozen
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, key_dtype, limits
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window

# Beyond these sides, so few outputs share a region that slices are faster.
_LONGEST_ORDINAL_RECTANGLE = 191
_LONGEST_ORDINAL_FOOTPRINT = 241
_SLICE_CAPACITY = 320 << 10
_SCRATCH_BYTES = 52 << 20  # of all threads together, beside a quarter of the input
_CYCLES = {"histograms": 15, "ordinal": 60, "slices": 400}


def window_rank(
    images: Array, out: Array, window: Window, rank: Rank, border: Border, region: Region = WHOLE
) -> None:
    method, key = (
        chosen("large_ranks", _fastest_method(window, images.dtype)),
        key_dtype(images.dtype),
    )
    source = driver.source_of(images, border, region, key)
    if border.shrinks:  # what it cuts off sorts last, above every rank that is wanted
        source = source._replace(fill=key.type(limits(key)[1]))
    counts = border.shrinks or method == "slices" or images.dtype.kind == "f"
    wanted = Wanted(rank.among(window.area), tuple(map(float, rank)), int(border.omit_nan), counts)
    cycles = out.size * (_CYCLES[method] + window.area / (out.shape[1] * out.shape[2]))
    largest = _largest_tile(method, window)
    threads = (_SCRATCH_BYTES + images.nbytes // 4) // _scratch_bytes(method, window, largest)
    shape = driver.TileShape(largest, ample_rows=2**31, by_channel=True, overlap=True)
    cutting = driver.cut(out, shape, cycles, max(threads, 1))
    height, width = (
        own + side - 1 for own, side in zip(cutting[0].tile, window.shape, strict=True)
    )
    arguments = cutting, source, out, _shape(window), wanted
    if method == "histograms":
        counter = np.dtype(np.int16 if window.area < 2**15 else np.int32)
        driver.run_tiles(slide_histograms, *arguments, steps_for(window.shape[0] < 128), counter)
    elif method == "ordinal":
        edges = _edges(window, width)
        driver.run_tiles(walk_ordinals, *arguments, (edges, len(edges)))
    else:
        # This balances a pass over the outputs for each chunk against the search in one.
        chunk = math.sqrt((height * width - window.area + 1) * (64 if window.is_box else 16))
        capacity = min(height * width, _SLICE_CAPACITY)
        driver.run_tiles(take_slices, *arguments, capacity, math.ceil(chunk))


def _fastest_method(window: Window, dtype: DType) -> str:
    if dtype.itemsize == 1 and window.is_box:
        return "histograms"
    longest = _LONGEST_ORDINAL_RECTANGLE if window.is_box else _LONGEST_ORDINAL_FOOTPRINT
    return "ordinal" if max(window.shape) <= longest else "slices"


def _largest_tile(method: str, window: Window) -> tuple[int, int]:
    """A larger tile spends less on its halo, and more on finding its way in the region."""
    rows, columns = window.shape
    if method == "histograms":
        return min(max(8 * rows, 128), 512), min(max(8 * columns, 512), 1024)
    if method == "slices":
        return min(rows, 512), min(max(columns, 64), 512)
    density = math.sqrt(window.area / (rows * columns))
    height, width = math.ceil(2 * density * rows), 32 * math.ceil(2 * density * columns / 32)
    return min(height, LONGEST_REGION + 1 - rows), min(width, LONGEST_REGION + 1 - columns)


def _scratch_bytes(method: str, window: Window, tile: tuple[int, int]) -> int:
    """About what a thread allocates."""
    rows, columns = (own + side for own, side in zip(tile, window.shape, strict=True))
    held = 600 * columns if method == "histograms" else 26 * min(rows * columns, _SLICE_CAPACITY)
    return held + 24 * math.prod(tile)


@functools.lru_cache(maxsize=16)
def _shape(window: Window) -> Shape:
    boxes, radius = frozen(_rectangles(window)), _squared_radius(window)
    marks = (
        frozen(window.footprint.view(np.uint8)) if radius is None and not window.is_box else None
    )
    return Shape(window.shape, window.reach.before, window.area, boxes, len(boxes), marks, radius)


def _rectangles(window: Window) -> np.ndarray[Any, Any]:
    """The window as disjoint (top, bottom, left, right): equal rows share theirs."""
    if window.is_box:
        return np.array([(0, window.shape[0], 0, window.shape[1])], np.int16)
    marks, found, top = window.footprint, [], 0
    for bottom in range(1, window.shape[0] + 1):
        if bottom == window.shape[0] or not np.array_equal(marks[bottom], marks[top]):
            sides = np.flatnonzero(np.diff(marks[top], prepend=False, append=False)).reshape(-1, 2)
            found.append(np.hstack([np.tile((top, bottom), (len(sides), 1)), sides]).astype("i2"))
            top = bottom
    return np.concatenate(found)


@functools.lru_cache(maxsize=16)
def _edges(window: Window, pitch: int) -> np.ndarray[Any, Any]:
    steps = np.diff(window.footprint.astype(np.int8), axis=0, prepend=0, append=0)
    places = [(np.argwhere(steps == step) - (1, 0)) @ (pitch, 1) for step in (-1, 1)]
    return frozen(np.stack(places, axis=1).astype(np.int32))


def _squared_radius(window: Window) -> int | None:
    """Of a footprint that is a disk around its centre."""
    if window.is_box:
        return None
    across = (np.arange(window.shape[1]) - window.shape[1] // 2) ** 2
    lines = list(enumerate(window.footprint, -(window.shape[0] // 2)))
    radius = max(int(across[line].max()) + down**2 for down, line in lines if line.any())
    is_disk = all(np.array_equal(line, across + down**2 <= radius) for down, line in lines)
    fits = math.isqrt(radius) <= min(window.reach.after)
    return radius if is_disk and fits else None
