"""The vector median on the CPU, as ``distances`` describes it.

Small windows go to ``vector_rings``. For the others a tile is split into planes, and each span of
its rows bids for outputs as ``vector_bids`` does, so that no size is compiled.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir

from gpufilt.backends.covering import even_split
from gpufilt.backends.cpu import vector_ir
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling
from gpufilt.backends.cpu.emitter import Sweep, compile_routine
from gpufilt.backends.cpu.extreme_rows import fill
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import greatest, lanes_of
from gpufilt.backends.cpu.staging import fill_bytes, map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.cpu.vector_bids import bid_in_footprints, bid_in_rectangles, table_lines
from gpufilt.backends.cpu.vector_distances import Metric
from gpufilt.backends.cpu.vector_ir import INDEX, WORD
from gpufilt.backends.cpu.vector_rings import select_in_rings
from gpufilt.backends.distances import arithmetic_of, places_of
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import key_dtype, limits
from gpufilt.core.forcing import chosen
from gpufilt.core.layout import MAX_INTERLEAVED
from gpufilt.core.windows import Window
from gpufilt.lang.graph import Node
from gpufilt.lang.values import Tracer

_LONGEST_COMPILED_SIDE = 5
_BAND_ROWS = 96
_STRIP_SAMPLES = 768
_TABLE_BYTES = 256 << 10


def select_vectors(images: Array, out: Array, window: Window, norm: int, border: Border) -> None:
    channels = out.shape[3]
    metric = Metric(out.dtype, channels, norm, arithmetic_of(out.dtype, window, channels, norm))
    is_small = max(window[:2]) <= _LONGEST_COMPILED_SIDE and channels <= MAX_INTERLEAVED
    if window.area > 1 and chosen("vectors", "compiled" if is_small else "general") == "compiled":
        select_in_rings(images, out, window, metric, border)
    else:
        _select_in_tiles(images, out, window, metric, border)


def _select_in_tiles(
    images: Array, out: Array, window: Window, metric: Metric, border: Border
) -> None:
    count, rows, columns, channels = out.shape
    work, scale, slack = metric.arithmetic
    lanes, is_rectangle = VECTOR_BYTES // work.itemsize, window.packed is None
    band = even_split(rows, _BAND_ROWS)
    strip = even_split(columns, max(_STRIP_SAMPLES // channels, 4 * lanes))
    pitch = -(-(strip + window.columns - 1) // lanes) * lanes
    lines = table_lines(window.rows, window.columns, is_rectangle)
    span = max(min(_TABLE_BYTES // (lines * work.itemsize), pitch) // lanes, 1) * lanes
    plane, bids = (band + window.rows - 1) * pitch, band * (pitch + window.columns)
    cells = channels * plane + 2 * window.columns + bids + (lines + 1) * span
    # The scale comes at run time, so the routines serve every window.
    split, measure = _routines(metric._replace(arithmetic=metric.arithmetic._replace(scale=1)))
    key = key_dtype(out.dtype)
    run_tasks(
        _selecting(is_rectangle),
        count * -(-rows // band) * -(-columns // strip),
        out.size * window.area,
        cells * work.itemsize + channels * (plane * out.itemsize + 16 * window.columns) + 4 * bids,
        read_only(images.view(np.uint8)),
        out.view(np.uint8),
        places_of(window),
        fill_bytes(border, out.dtype, out.dtype),
        np.full(channels, limits(key)[1], key).view(np.uint8),
        np.array([scale, slack], work),
        (stage_routine(out.dtype, out.dtype).address, split.address, measure.address, channels),
        (border.code, window.rows, window.columns, band, strip, pitch, span, plane),
    )


@functools.cache
def _routines(metric: Metric) -> list[Any]:
    lanes = VECTOR_BYTES // metric.work.itemsize
    return [compile_routine(write, lanes, metric) for write in (_write_split, _write_measure)]


def _write_split(sweep: Sweep, metric: Metric) -> None:
    """The table lists the first sample of a channel among interleaved ones, and its plane."""
    builder, tracer = sweep.builder, Tracer()
    graph = tracer.graph([metric.prepared(tracer.record("input", metric.source.name))])
    samples, plane = sweep.row(0, metric.source), sweep.row(1, metric.held)
    parameters = sweep.parameters(graph)
    with sweep.loop() as pixel:
        first = builder.gep(samples, [builder.mul(pixel, INDEX(metric.channels))])
        kind = vector_ir.element_type(metric.source)
        vector = ir.Constant(ir.VectorType(kind, sweep.lanes), ir.Undefined)
        for lane in range(sweep.lanes):
            sample = builder.load(builder.gep(first, [INDEX(lane * metric.channels)]))
            vector = builder.insert_element(vector, sample, WORD(lane))
        for _, value in sweep.evaluate(graph, parameters, lambda _: vector):
            sweep.store(plane, pixel, value)


def _write_measure(sweep: Sweep, metric: Metric) -> None:
    """The table lists two spans, then sums before and after. The flag is the size of a plane."""
    builder, tracer = sweep.builder, Tracer()
    one, other = (
        [tracer.record("input", metric.held.name, (), (span, n)) for n in range(metric.channels)]
        for span in range(2)
    )
    before = tracer.record("input", metric.work.name, (), (2, 0))
    graph = tracer.graph([before + metric.distance(one, other)])
    lines = [sweep.row(entry, metric.held if entry < 2 else metric.work) for entry in range(4)]

    def read(node: Node) -> Any:
        entry, channel = node.detail
        return sweep.load(
            builder.gep(lines[entry], [builder.mul(sweep.flag, INDEX(channel))]), pixel
        )

    with sweep.loop() as pixel:
        for _, value in sweep.evaluate(graph, [], read):
            sweep.store(lines[3], pixel, value)


@functools.cache
def _selecting(is_rectangle: bool) -> Any:
    bid = bid_in_rectangles if is_rectangle else bid_in_footprints

    @kernel
    def select_tiles(
        tasks: Any,
        scratch: Any,
        images: Any,
        out: Any,
        places: Any,
        cval: Any,
        nan: Any,
        factors: Any,
        plan: Any,
        shape: Any,
    ) -> None:
        """The pixels come as bytes; ``factors``, the scale and the slack, have the sums' type."""
        no_unrolling()
        stage, split, measure, channels = plan
        mode, rows, columns, band, strip, pitch, span, plane = shape
        _, height, length, pixel_bytes = images.shape
        lanes, bid_pitch = lanes_of(factors), pitch + columns
        table = carve(scratch, 0, mode)
        halo = pointer(table, 4)
        tile = carve(halo, 2 * columns * channels, out)
        # Spans read up to a window beyond the planes, for outputs that lie beyond the tile.
        planes = carve(carve(tile, plane * pixel_bytes, factors), columns, factors)
        bars = carve(planes, plane * channels + columns, factors)
        holders = carve(bars, band * bid_pitch + lanes, np.int32)
        zero = carve(holders, band * bid_pitch + lanes_of(holders), factors)
        for index in range(span):
            zero[index] = 0
        bidding = (rows, columns, pitch, span, plane, measure, address(table, 0))
        bands, strips = (height + band - 1) // band, (length + strip - 1) // strip

        for task in claimed(tasks):
            image, first = task // (bands * strips), task // strips % bands * band
            start = task % strips * strip
            out_rows, count = min(band, height - first), min(strip, length - start)
            begin = (start - columns // 2) * channels
            end = begin + (count + columns - 1) * channels
            outside = map_halo(halo, begin, end, length, channels, mode)
            for row in range(out_rows + rows - 1):
                source = source_index(first + row - rows // 2, height, mode)
                pixels = address(images, (image * height + source) * length * pixel_bytes)
                line = address(tile, row * pitch * pixel_bytes)
                into = (address(halo, 0), outside, address(cval, 0), line)
                call_routine(stage, (pixels, length * channels * (source >= 0), begin, end, *into))
                for channel in range(channels):
                    table[0] = line + channel * pixel_bytes // channels
                    table[1] = address(planes, channel * plane + row * pitch)
                    call_routine(split, (address(table, 0), pitch, address(factors, 0), 0))

            fill(bars, out_rows * bid_pitch, greatest(factors))
            fill(holders, out_rows * bid_pitch, np.int32(-1))
            for row in range(out_rows + rows - 1):
                reach = (max(row - out_rows + 1, 0), min(row, rows - 1))
                for index in range(0, pitch, span):
                    at = row * bid_pitch + columns + index
                    auction = (pointer(bars, at), pointer(holders, at), factors[1])
                    bidders = pointer(planes, row * pitch + index)
                    bid(bidders, min(span, pitch - index), reach, zero, auction, places, bidding)

            for row in range(out_rows):
                target = address(
                    out, ((image * height + first + row) * length + start) * pixel_bytes
                )
                for index in range(count):
                    place = holders[row * bid_pitch + columns + index]
                    winner = address(tile, (row * pitch + index + place) * pixel_bytes)
                    winner = address(nan, 0) if place < 0 else winner  # only NaN leaves no holder
                    copy_bytes(target + index * pixel_bytes, winner, pixel_bytes)

    return select_tiles
