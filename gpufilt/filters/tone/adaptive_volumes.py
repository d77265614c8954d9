"""CLAHE and local equalization of volumes of levels, made of what serves images."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from gpufilt.backends.primitives.histograms import TileGrid, blend_tiles, table_length, tile_tables
from gpufilt.backends.primitives.programs import run_pixels, run_window
from gpufilt.core.arrays import Array, clean, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import FLOAT64
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.engine.extension import extended, unmixed
from gpufilt.lang.loops import over_box
from gpufilt.lang.pixel import PixelProgram
from gpufilt.lang.values import Value, where
from gpufilt.lang.window import Taps, WindowProgram


def equalize_blocks(
    volume: Array,
    out: Array,
    layers: int,
    tiling: TileGrid,
    levels: int,
    limit: float,
    band: tuple[int, int, int, int],
) -> None:
    """CLAHE of (slices, rows, columns, channels), whose tiles lie in ``layers`` of slices.

    ``band`` is the first tile row, how many there are, and the rows that they serve.
    """
    (first, count, start, stop), depth = band, -(-len(volume) // layers)
    rows = first * tiling.height, (first + count) * tiling.height
    deep = TileGrid(count, tiling.columns, depth * tiling.height, tiling.width)

    def tables_of(layer: int) -> Array:
        """With the slices of each row one below the other, a block is a tile of an image."""
        block = extended(volume, 0, layer * depth, (layer + 1) * depth, "mirror")
        sheet = clean(extended(block, 1, *rows, "mirror").transpose(1, 0, 2, 3))
        shape = 1, count, tiling.columns, volume.shape[-1], table_length(levels)
        tables = empty(volume, shape, np.uint16)
        tile_tables(sheet.reshape(1, -1, *volume.shape[2:]), tables, deep, 0, levels, limit)
        return tables

    layer, near = 0, tables_of(0)
    far, spare = tables_of(1) if layers > 1 else None, empty(out, (1, *out.shape[1:]), out.dtype)
    for index in range(len(volume)):
        place = min(max(index / depth - 0.5, 0), layers - 1)
        while place >= layer + 1:
            layer, near = layer + 1, far
            far = tables_of(layer + 1) if layer + 1 < layers else None
        own, target = volume[index : index + 1], out[index : index + 1]
        blend_tiles(own, target, near, tiling, first, start, stop)
        if place > layer:
            blend_tiles(own, spare, far, tiling, first, start, stop)
            both = [target[:, start:stop], spare[:, start:stop]]
            run_pixels(both, both[0], PixelProgram(_between), [place - layer])


def _between(inputs: Sequence[Value]) -> Value:
    near, far = (value.astype("float32") for value in inputs)
    return near + (far - near) * near.tracer.parameter(0, "float32")


def equalize_by_counting(
    images: Array,
    out: Array,
    window: Window,
    levels: int,
    border: Border,
    fills: Array,
    region: Region,
) -> None:
    """``equalize_windows`` for what that does not take: volumes, and any mix of modes."""
    method = partial(_count, window, levels)
    for place, fill in _by_fill(fills):
        source, target = clean(images[place]), out[place]
        own = target if target.shape == out.shape else empty(out, target.shape, out.dtype)
        if border.shrinks_partly:
            unmixed(method, source, own, window.reach, border._replace(cval=fill), region)
        else:
            method(source, own, border._replace(cval=fill), region)
        if own is not target:
            target[...] = own


def _by_fill(fills: Array) -> Iterable[tuple[tuple[object, ...], int]]:
    """Floats that are binned over their own range put ``cval`` at another level in each plane."""
    listed = np.array(0 if fills is None else fills[:, 0, 0].tolist())
    if listed.min() == listed.max():
        return [((...,), int(listed.min()))]
    return [
        ((slice(image, image + 1), ..., slice(channel, channel + 1)), int(fill))
        for (image, channel), fill in np.ndenumerate(listed)
    ]


def _count(
    window: Window, levels: int, source: Array, result: Array, border: Border, region: Region
) -> None:
    if math.prod(window.shape) >= 2**31:
        raise ValueError(f"size must have fewer than 2^31 pixels, not {window.shape}")
    program = WindowProgram(_share, (len(window.shape),), np.dtype(np.int32))
    border = border._replace(cval=levels) if border.shrinks else border  # the level of a gap
    parameters = levels, *(-side for side in window.reach.before), *window.shape
    run_window([source], [result], program, border, parameters, region, window.reach)


def _share(taps: Taps, axes: int) -> Value:
    gap, *box = (taps.tracer.parameter(index, "int32") for index in range(1 + 2 * axes))
    own, zero = taps[(0,) * axes], taps.tracer.constant(0, "int32")

    def count(offsets: Sequence[Value], below: Value, known: Value) -> list[Value]:
        level = taps[offsets]
        return [below + (level <= own).astype("int32"), known + (level < gap).astype("int32")]

    below, known = (x.astype(FLOAT64) for x in over_box(box[:axes], box[axes:], count, [zero] * 2))
    rounded = ((below * (gap - 1).astype(FLOAT64) * 2 + known) / (known * 2)).apply("floor")
    return where(own == gap, own, rounded.saturate("int32"))
