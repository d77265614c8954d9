"""The minimum or maximum of each window on the GPU."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.common.covering import plan_cover, within
from gpufilt.backends.common.extreme_keys import coding_of
from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, integers, planes
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.programs.walk import walk
from gpufilt.backends.cuda.sources import c_type
from gpufilt.backends.folding import Folded
from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.tiling import bands, even_split
from gpufilt.core.windows import Reach, Window
from gpufilt.lang.values import Value, maximum, minimum
from gpufilt.lang.window import Taps, WindowProgram

# As in extremes.cu.
_THREADS = 256
_TILE_OUTPUTS = 8 * _THREADS

_LONGEST_WALKED_SIDE = 25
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


def window_extreme(
    images: Array, out: Array, window: Window, largest: bool, border: Border, region: Region = WHOLE
) -> None:
    is_whole = not border.shrinks and not (border.omit_nan and images.dtype.kind == "f")
    if is_whole and window.is_box and max(window.shape) <= _LONGEST_WALKED_SIDE:
        program = WindowProgram(_by_doubling, (window.reach, largest))
        if walk(images, out, program, border, (), region):
            return
    window, coding = within(window, images.shape[1:-1]), coding_of(images.dtype, largest, border)
    (height, width), is_box = window.shape, window.is_box and chosen("extremes", "") != "boxes"
    # The kernel for columns keeps its suffixes in the output, so it cannot have an epilogue.
    if is_box and width == 1 and not isinstance(out, Folded):
        _down_columns(images, out, window, coding, border, region)
    elif not is_box or height <= _TALLEST_IN_ONE_PASS:
        _cover(images, out, window, coding, border, region)
    else:
        row = Window.box(Reach(*((0, side[1]) for side in window.reach)))
        for batch, rows in bands(images[:, : out.shape[1]], out.itemsize):
            band = out[batch, rows]
            columns = empty(images, band.shape, out.dtype)
            _down_columns(images[batch], columns, window, coding, border, region.part(batch, rows))
            _cover(columns, band, row, coding, border, WHOLE)


def _by_doubling(taps: Taps, reach: Reach, largest: bool) -> Value:
    """Each span of rows is two shorter ones, which outputs further up have found already."""
    pick, (above, left), (_, right) = maximum if largest else minimum, *reach

    @functools.cache
    def span(top: int, rows: int) -> Value:
        if rows == 1:
            return pick(*(taps[top, column] for column in range(-left, right + 1)))
        part = 1 << (rows - 1).bit_length() - 1
        return pick(span(top, part), span(top + rows - part, part))

    return span(-above, reach.sides[0])


def _cover(
    images: Array, out: Array, window: Window, coding: Array, border: Border, region: Region
) -> None:
    count, rows, columns, channels = out.shape
    tiling = _tiling(*window.shape, rows, columns, channels, SHARED_BYTES // out.itemsize)
    recipe = (window, tiling.piece_rows, tiling.piece_columns, channels, tiling.pitch)
    epilogue = epilogue_of(out if isinstance(out, Folded) else out.view(coding.dtype))
    name = f"cover_extreme<{c_type(coding.dtype)}, {epilogue.name}>"
    Kernel("extremes.cu", name, epilogue.source).launch(
        tiling.blocks,
        count,
        _THREADS,
        images.view(coding.dtype),
        epilogue.out,
        epilogue.argument,
        planes(images, border, out, region),
        _struct(coding),
        integers(tiling.width_bits, tiling.pitch),
        _plans.get(images, recipe, lambda: upload(images, plan_cover(*recipe))),
        shared=tiling.cells * out.itemsize,
    )


def _down_columns(
    images: Array, out: Array, window: Window, coding: Array, border: Border, region: Region
) -> None:
    count, rows, columns, channels = out.shape
    outputs = even_split(rows, window.shape[0])
    Kernel("extremes.cu", f"column_extreme<{c_type(coding.dtype)}>").launch(
        -(-rows // outputs) * -(-columns * channels // _THREADS),
        count,
        _THREADS,
        images.view(coding.dtype),
        out.view(coding.dtype),
        planes(images, border, out, region),
        _struct(coding),
        integers(window.reach.before[0], window.shape[0], outputs),
    )


def _struct(coding: Array) -> Any:
    return coding.view(np.dtype([("values", coding.dtype, coding.shape)]))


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
