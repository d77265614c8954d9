"""The host's side of kernels/sliding.cuh and kernels/rank_sliding.cu."""

from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cuda.launching import Kernel, longs
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, empty
from gpufilt.core.tiling import budget_of
from gpufilt.core.windows import Window

# As in the kernels.
WARP = 32
_MOST_OWN_COLUMNS = 15
_SORT_THREADS = 512
_BUCKETS, _SEARCH_STEP = 255, 16

_LARGEST_AREA = 65535  # a bin has 16 bits
_LONGEST_SORTED_SIDE = 511  # beyond this, a tile's halo is most of what is sorted
_WARPS_WANTED = 1024  # enough to fill a large GPU
_MOST_TILES = 65535


class Runs(NamedTuple):
    blocks: int
    rows: np.int32


def slides(window: Window, itemsize: int) -> bool:
    fits = itemsize == 1 or max(window.shape) <= _LONGEST_SORTED_SIDE
    return window.is_box and window.area <= _LARGEST_AREA and fits


def own_columns(window: Window) -> int:
    return min(window.shape[1], _MOST_OWN_COLUMNS)


def shared_bytes(window: Window) -> int:
    return 4 * (window.shape[1] + WARP)


def runs_of(out: Array, window: Window) -> Runs:
    """A run starts with empty histograms, so it is as long as leaves the GPU busy."""
    count, rows, columns, channels = out.shape
    across = -(-columns // WARP) * channels
    run = min(max(rows * across * count // _WARPS_WANTED, 2 * window.shape[0], 32), rows)
    runs = -(-rows // run)
    return Runs(across * runs, np.int32(-(-rows // runs)))


def rank_by_sliding(
    images: Array, out: Array, window: Window, described: tuple[Any, Any], fill: Any
) -> None:
    """``described`` is the ``Planes`` and the ``Selection``."""
    epilogue = epilogue_of(out)
    name = "rank_by_sliding" if images.itemsize == 1 else "rank_by_buckets"
    types = f"{c_type(images.dtype)}, {own_columns(window)}, {epilogue.name}"
    kernel = Kernel("rank_sliding.cu", f"{name}<{types}>", epilogue.source)
    shared, written = shared_bytes(window), (epilogue.out, epilogue.argument, *described)
    if images.itemsize == 1:
        blocks, run = runs_of(out, window)
        kernel.launch(blocks, len(out), WARP, images, *written, run, fill, shared=shared)
        return
    sort = Kernel("rank_sliding.cu", f"sort_into_buckets<{c_type(images.dtype)}>")
    count, rows, columns, channels = out.shape
    # Larger tiles sort less halo, and have longer buckets to search.
    side = 64 if max(window.shape) <= 48 else 128
    height, width = min(side, rows), min(side, columns)
    pixels = (height + window.shape[0] - 1) * (width + window.shape[1] - 1)
    size = -(-pixels // (_BUCKETS * _SEARCH_STEP)) * _SEARCH_STEP
    tile_bytes = _BUCKETS * size * (9 + max(images.itemsize, 4))
    tiles = count * channels * -(-rows // height) * -(-columns // width)
    launches = -(-tiles // min(max(budget_of(images) // tile_bytes, 1), _MOST_TILES))
    most = -(-tiles // launches)
    scratch = empty(images, (most * tile_bytes,), np.uint8)
    for first in range(0, tiles, most):
        cut, some = longs(first, height, width, size), min(most, tiles - first)
        sort.launch(some, 1, _SORT_THREADS, images, scratch, *described, cut, fill)
        kernel.launch(-(-width // WARP), some, WARP, scratch, *written, cut, shared=shared)
