"""Ranks of large windows on the GPU."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.cuda.launching import Kernel, integers, planes
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.rank.sliding import rank_by_sliding, slides
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.primitives.rank import Rank
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype, staged_value
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window

# As in the kernels.
_TILE = 32
_THREADS = 256
_WARP = 32
_SELECTION = np.dtype([("rank", "f8", (3,)), ("window", "i4", (6,))])

_LEAST_SLIDING_AREA = 64
_LARGEST_HISTOGRAM = 65535  # a bin has 16 bits
_WARPS_WANTED = 1024  # enough to fill a large GPU

_tables: DeviceCache[Array] = DeviceCache(16, 32 << 20)


def window_rank(
    images: Array, out: Array, window: Window, rank: Rank, border: Border, region: Region = WHOLE
) -> None:
    count, rows, columns, channels = out.shape
    area, kind = window.area, c_type(images.dtype)
    shape = (*window.shape, area, rank.among(area))
    rule = (rank.scale, rank.offset, rank.divisor)
    selection = np.array([(rule, (*shape, border.omit_nan, window.is_box))], _SELECTION)
    blocks, threads = -(-rows // _TILE) * -(-columns // _TILE) * channels, _THREADS
    method = chosen("large_ranks", _cheapest_method(window, images.itemsize))
    fill = staged_value(border.cval, images.dtype, key_dtype(images.dtype))
    if method == "sliding" and slides(window, images.itemsize):
        rank_by_sliding(images, out, window, (planes(images, border, out, region), selection), fill)
        return
    tables: tuple[Any, ...]
    if method == "bits":
        stack, words, masks = _masks(window)
        kind = f"{kind}, {stack}, {words}"
        tables = (masks,)
    elif method == "histograms":
        across, edges = -(-columns * channels // _WARP), _table(images, _edges, window)
        # A run starts with an empty histogram, so it is as long as leaves the GPU busy.
        run = max(rows * across * count // _WARPS_WANTED, 2 * window.shape[0], 32)
        run = min(run, rows)
        blocks, threads = across * -(-rows // run), _WARP
        tables = (edges, integers(run, len(edges)))
    else:
        method, tables = "slices", (None if window.is_box else _table(images, _bitmaps, window),)
    described = (planes(images, border, out, region), selection, *tables, fill)
    epilogue = epilogue_of(out)
    kernel = Kernel(
        f"rank_{method}.cu", f"rank_by_{method}<{kind}, {epilogue.name}>", epilogue.source
    )
    kernel.launch(blocks, count, threads, images, epilogue.out, epilogue.argument, *described)


def _table(like: Array, make: Callable[[Window], np.ndarray[Any, Any]], window: Window) -> Array:
    return _tables.get(like, (make, window), lambda: upload(like, make(window)))


def _cheapest_method(window: Window, itemsize: int) -> str:
    if slides(window, itemsize) and window.area >= _LEAST_SLIDING_AREA:
        return "sliding"
    if max(window.shape) <= 32:
        return "bits"
    return "histograms" if itemsize == 1 and window.area <= _LARGEST_HISTOGRAM else "slices"


@functools.lru_cache(maxsize=16)
def _masks(window: Window) -> tuple[int, int, np.ndarray[Any, Any]]:
    """``Stack``, ``Words`` and ``Masks``. Words come in twos, so that sizes share a kernel."""
    stack = 2 if window.shape[1] <= 16 else 1
    words = -(-(window.shape[0] + stack - 1) // (2 * stack)) * 2
    marks = np.zeros((2, 32 * stack, 32 // stack), bool)
    for phase in range(stack):
        marks[phase, phase : phase + window.shape[0], : window.shape[1]] = window.footprint
    interleaved = marks.reshape(2, 32, stack, -1).swapaxes(2, 3).reshape(-1)
    return stack, words, integers(*np.packbits(interleaved, bitorder="little").view("<i4"))


def _edges(window: Window) -> np.ndarray[Any, Any]:
    """The ``Edge``s. Those that leave come first, so no bin passes the window's area."""
    steps = np.diff(window.footprint.view(np.int8), axis=0, prepend=np.int8(0), append=np.int8(0))
    edges = []
    for sign in (-1, 1):
        rows, sides = np.diff(steps == -sign, axis=1, prepend=False, append=False).nonzero()
        edges.append(np.c_[rows[::2] - 1, sides.reshape(-1, 2), np.full(len(rows) // 2, sign)])
    return np.concatenate(edges).astype(np.int32)


def _bitmaps(window: Window) -> np.ndarray[Any, Any]:
    """The words of a ``Shape``."""
    packed = np.packbits(window.footprint, axis=1, bitorder="little")
    return np.pad(packed, ((0, 0), (4, 8 + -packed.shape[1] % 4))).view("<u4")
