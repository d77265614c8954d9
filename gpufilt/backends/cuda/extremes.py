"""The minimum or maximum of each window on the GPU."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.covering import even_split, plan_cover
from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.extreme_keys import coding_of
from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border
from gpufilt.core.elements import Element
from gpufilt.core.slabs import slabs

# As in extremes.cu.
_THREADS = 256
_TILE_OUTPUTS = 8 * _THREADS

_TALLEST_IN_ONE_PASS = 16  # beyond this, a tile's halo and doublings cost more than a second pass
_plans: DeviceCache[Array] = DeviceCache(64, 32 << 20)


class _Tiling(NamedTuple):
    cost: int
    cells: int
    blocks: int
    width_bits: int
    pitch: int
    piece_rows: int
    piece_columns: int


def rectangle_extreme(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    if element.window.columns == 1:
        _down_columns(images, out, element, largest, border, top)
    elif element.window.rows <= _TALLEST_IN_ONE_PASS:
        footprint_extreme(images, out, element, largest, border, top)
    else:
        row = Element.rectangle(0, 0, element.margins.left, element.margins.right)
        for batch, rows in slabs(out, out.itemsize):
            band = out[batch, rows]
            columns = empty(out, band.shape, out.dtype)
            _down_columns(images[batch], columns, element, largest, border, top + rows.start)
            footprint_extreme(columns, band, row, largest, border)


def footprint_extreme(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    count, rows, columns, channels = out.shape
    tiling = _tiling(*element.window[:2], rows, columns, channels, SHARED_BYTES // out.itemsize)
    recipe = (element, tiling.piece_rows, tiling.piece_columns, channels, tiling.pitch)
    kernel, arguments = _kernel("cover_extreme", images, out, largest, border, top)
    kernel.launch(
        tiling.blocks,
        count,
        _THREADS,
        *arguments,
        integers(tiling.width_bits, tiling.pitch),
        _plans.get(images, recipe, lambda: upload(images, plan_cover(*recipe))),
        shared=tiling.cells * out.itemsize,
    )


def _down_columns(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int
) -> None:
    count, rows, columns, channels = out.shape
    outputs = even_split(rows, element.window.rows)
    kernel, arguments = _kernel("column_extreme", images, out, largest, border, top)
    kernel.launch(
        -(-rows // outputs) * -(-columns * channels // _THREADS),
        count,
        _THREADS,
        *arguments,
        integers(element.margins.above, element.window.rows, outputs),
    )


def _kernel(
    name: str, images: Array, out: Array, largest: bool, border: Border, top: int
) -> tuple[Kernel, tuple[Any, ...]]:
    """One of the two kernels, and the arguments that both start with."""
    coding = coding_of(images.dtype, largest, border)
    key = coding.dtype
    struct = coding.view(np.dtype([("values", key, coding.shape)]))
    arguments = (images.view(key), out.view(key), planes(images, border, out, top), struct)
    return Kernel("extremes.cu", f"{name}<{c_type(key)}>"), arguments


@functools.lru_cache(maxsize=256)
def _tiling(
    window_rows: int, window_columns: int, rows: int, columns: int, channels: int, most_cells: int
) -> _Tiling:
    """The shapes of tile and piece that stage the fewest cells in all."""
    options = []
    for width_bits, longest_bits in itertools.product(range(5, 12), range(13)):
        piece_columns = even_split(window_columns, 1 << longest_bits)
        tile_rows = _TILE_OUTPUTS >> width_bits
        pitch = (1 << width_bits) + (piece_columns - 1) * channels
        room = most_cells // pitch - tile_rows + 1
        if room < 1:
            continue
        piece_rows = even_split(window_rows, room)
        cells = (tile_rows + piece_rows - 1) * pitch
        blocks = -(-rows // tile_rows) * -(-columns * channels >> width_bits)
        cost = blocks * cells * -(-window_rows // piece_rows) * -(-window_columns // piece_columns)
        options.append(_Tiling(cost, cells, blocks, width_bits, pitch, piece_rows, piece_columns))
    return min(options)
