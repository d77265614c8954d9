"""The vector median of any window on the CPU: a tile is parted into planes for ``argmin``."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufilt.backends.common.distances import places_of
from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    allocate,
    copy,
    from_key,
    greatest,
    kernel,
    lanes_of,
    splat,
    store,
    vector,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of
from gpufilt.backends.cpu.vector_median.argmin import (
    Best,
    Span,
    table_lines,
    try_in_boxes,
    try_in_footprints,
)
from gpufilt.backends.cpu.vector_median.metric import Metric
from gpufilt.core.arrays import Array
from gpufilt.core.dtypes import DType, key_dtype
from gpufilt.core.windows import Window
from gpufilt.lang.graph import Graph
from gpufilt.lang.values import Tracer

_TILE_ROWS = 96
_STRIP_SAMPLES = 768
_TABLE_BYTES = 256 << 10


@dataclass(frozen=True, eq=False)
class _Plan:
    held: DType
    prepare: Graph
    measure: Graph
    """A sum plus the distance between two pixels. An input is (which of the three, channel)."""


def select_in_tiles(source: driver.Source, out: Array, window: Window, metric: Metric) -> None:
    work, scale, slack = metric.arithmetic
    lanes, places = lanes_of(work), places_of(window)
    shape = driver.TileShape(
        (_TILE_ROWS, max(_STRIP_SAMPLES // metric.channels, 4 * lanes)), ample_rows=_TILE_ROWS
    )
    cutting = driver.cut(out, shape, out.size * window.area)
    pitch = -(-(cutting[0].tile[1] + window.shape[1] - 1) // lanes) * lanes
    lines = table_lines(window.shape[0], window.shape[1], window.is_box)
    span = max(min(_TABLE_BYTES // (lines * work.itemsize), pitch) // lanes, 1) * lanes
    # The scale comes at run time, so one kernel serves every window.
    plan = _plan(metric._replace(arithmetic=metric.arithmetic._replace(scale=1)))
    marks, sizes = (
        None if window.is_box else (places, len(places)),
        (window.shape, pitch, span, lines),
    )
    driver.run_tiles(
        _select_tiles, cutting, source, out, marks, scale, work.type(slack), sizes, plan=plan
    )


@functools.lru_cache(maxsize=256)
def _plan(metric: Metric) -> _Plan:
    tracer = Tracer()
    prepare = tracer.graph([metric.prepared(tracer.record("input", metric.source.name, (), 0))])
    one, other = (
        [tracer.record("input", metric.held.name, (), (span, n)) for n in range(metric.channels)]
        for span in range(2)
    )
    before = tracer.record("input", metric.work.name, (), (2, 0))
    return _Plan(metric.held, prepare, tracer.graph([before + metric.distance(one, other)]))


@kernel
def _select_tiles(
    grid: Any,
    source: Any,
    out: Any,
    places: Any,
    scale: Any,
    slack: Any,
    sizes: Any,
    *,
    plan: _Plan,
) -> None:
    ((height, width), pitch, span, lines), channels, lanes = sizes, grid.channels, lanes_of(slack)
    plane_size, best_pitch = (grid.tile[0] + height - 1) * pitch, pitch + width
    pixels = allocate(plane_size * channels, out)
    # Spans read up to a window beyond the planes, for outputs that lie beyond the tile.
    planes = allocate(plane_size * channels + 2 * width, plan.held) + width
    bars, holders = (allocate(grid.tile[0] * best_pitch, x) for x in (slack, np.int32))
    table = allocate((lines + 1) * span, slack)
    for tile in driver.tiles(grid):
        plane, (rows, columns) = driver.plane_of(source, tile), tile.shape
        for row in range(rows + height - 1):
            line = pixels + row * pitch * channels
            driver.fetch_row(plane, (row - height // 2,), -(width // 2), columns + width - 1, line)
            for channel in range(channels):
                for at in range(0, pitch, lanes):
                    samples = vector(
                        [line[(at + x) * channels + channel] for x in range(lanes)], line
                    )
                    (held,) = outputs_of(plan.prepare, [scale], [samples], lanes)
                    store(planes, channel * plane_size + row * pitch + at, held)
        for at in range(0, rows * best_pitch, lanes):
            store(bars, at, splat(greatest(bars), lanes))
            store(holders, at, splat(np.int32(-1), lanes))
        for row in range(rows + height - 1):
            reach = max(row - rows + 1, 0), min(row, height - 1)
            for first in range(0, pitch, span):
                start = row * best_pitch + width + first
                own = Span(
                    plan.measure,
                    planes + (row * pitch + first),
                    min(span, pitch - first),
                    plane_size,
                    pitch,
                    span,
                    (height, width),
                )
                best = Best(bars + start, holders + start, slack)
                if places is None:
                    try_in_boxes(own, reach, table, best)
                else:
                    try_in_footprints(own, reach, table, best, *places)
        for row in range(rows):
            target = driver.out_row(out, grid, tile, row)
            for column in range(columns):
                place = holders[row * best_pitch + width + column]
                if place >= 0:
                    copy(
                        target + column * channels,
                        pixels + (row * pitch + column + place) * channels,
                        channels,
                    )
                    continue
                for channel in range(channels):  # only NaN leaves an output without a holder
                    target[column * channels + channel] = from_key(
                        greatest(key_dtype(out.dtype)), out
                    )
