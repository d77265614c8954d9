"""The vector median of small windows on the CPU, as straight-line code.

A ring holds a record for each of the last few rows: its planes, its pixels packed into words, and
its distances to the rows above, so that each pair of pixels is measured once. One loop measures a
new row and chooses the outputs of the rows before it, which overlaps square roots with additions.
"""

import functools
from dataclasses import dataclass
from typing import Any

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    allocate,
    copy,
    interleave,
    kernel,
    lanes_of,
    load,
    prefetch,
    shuffle,
    store,
    unrolled,
    view,
)
from gpufilt.backends.cpu.programs.emitter import evaluate
from gpufilt.backends.cpu.vector_median.metric import Metric
from gpufilt.backends.cpu.vector_median.records import Record, trace_split, trace_sweep
from gpufilt.core.arrays import Array
from gpufilt.core.windows import Window
from gpufilt.lang.graph import Graph

_LINE_BYTES = 1024
_PITCH_BYTES = _LINE_BYTES + CACHE_LINE  # zeros between the lines, for reading beyond their ends
_TILE_ROWS = 128


@dataclass(frozen=True, eq=False)
class _Plan:
    record: Record
    split: Graph
    sweep: Graph


def select_in_rings(source: driver.Source, out: Array, window: Window, metric: Metric) -> None:
    strip = _LINE_BYTES // metric.work.itemsize - (window.shape[1] - 1)
    shape = driver.TileShape((_TILE_ROWS, strip), (1, strip), 16)
    cutting, plan = (
        driver.cut(out, shape, out.size * window.area / 2),
        _plan(Record(metric, window)),
    )
    driver.run_tiles(_sweep_strips, cutting, source, out, metric.arithmetic.scale, plan=plan)


@functools.lru_cache(maxsize=256)
def _plan(record: Record) -> _Plan:
    return _Plan(record, trace_split(record), trace_sweep(record))


def _line(record: Any, number: int, like: Any) -> Any:
    return (record + number * _PITCH_BYTES).view(like)


def _split(plan: _Plan, staged: Any, newest: Any, scale: Any, pixel: Any) -> None:
    """Pack a vector of pixels into words, and part it into planes."""
    record, channels, lanes = plan.record, plan.record.metric.channels, lanes_of(plan.record.word)
    samples, per_word, words = (
        load(staged, pixel * channels, lanes * channels),
        record.samples_per_word,
        [],
    )
    for start, number in zip(range(0, channels, per_word), record.words, strict=True):
        own = [min(start + place, channels - 1) for place in range(per_word)]
        picks = [index * channels + channel for index in range(lanes) for channel in own]
        words.append(view(shuffle(samples, picks), record.word))
        store(_line(newest, number, record.word), pixel, words[-1])
    for number, value in evaluate(plan.split, [scale], lambda node: words[node.detail], lanes):
        store(_line(newest, number, value), pixel, value)


def _measure_and_choose(plan: _Plan, ring: Any, chosen: Any, pixel: Any) -> None:
    record, channels, lanes = plan.record, plan.record.metric.channels, lanes_of(plan.record.word)
    measures, words = len(record.distances), {}

    def read(node: Any) -> Any:
        back, number, column, _ = node.detail
        return load(_line(ring[back], number, node.type) + pixel, column, lanes)

    for number, value in evaluate(plan.sweep, [], read, lanes):
        if number < measures:
            store(_line(ring[0], record.words.stop + number, value), pixel, value)
        else:
            words[number] = value
    samples = view(interleave([words[number] for number in sorted(words)]), chosen)
    step = samples.lanes // lanes
    picks = [index * step + channel for index in range(lanes) for channel in range(channels)]
    store(chosen, pixel * channels, shuffle(samples, picks))


@kernel
def _sweep_strips(grid: Any, source: Any, out: Any, scale: Any, *, plan: _Plan) -> None:
    (height, width), ((_, left), (below, _)) = plan.record.window.shape, plan.record.window.reach
    lanes, lines = lanes_of(plan.record.word), plan.record.words.stop + len(plan.record.distances)
    staged, chosen = (
        allocate((grid.tile[1] + width + lanes) * grid.channels, out) for _ in range(2)
    )
    records = allocate((height + 1) * lines * _PITCH_BYTES, "u1")
    ring = [records + back * lines * _PITCH_BYTES for back in unrolled(height + 1)]
    for tile in driver.tiles(grid):
        plane, span = driver.plane_of(source, tile), tile.shape[1] + width - 1
        for row in range(-height, tile.shape[0]):
            driver.fetch_row(plane, (row + below + 1,), -left, span, staged)
            ring, coming = [ring[-1], *ring[:-1]], driver.row_ahead(plane, row + below + 2)
            for pixel in range(0, span, lanes):
                _split(plan, staged, ring[0], scale, pixel)
            for pixel in range(0, span, lanes):
                prefetch(coming + pixel * grid.channels)
                _measure_and_choose(plan, ring, chosen, pixel)
            if row >= 0:
                copy(driver.out_row(out, grid, tile, row), chosen, tile.shape[1] * grid.channels)
