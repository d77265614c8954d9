"""The vector median of small windows on the CPU, as straight-line code.

A ring holds a record for each of the last few rows: its planes, its pixels packed into words, and
its distances to the rows above, so that each pair of pixels is measured once. One loop measures a
new row and chooses the outputs of the rows before it, which overlaps square roots with additions.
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
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.staging import fill_bytes, map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.cpu.vector_distances import Metric
from gpufilt.backends.cpu.vector_ir import INDEX, WORD
from gpufilt.backends.cpu.vector_records import Record, trace_split, trace_sweep
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.windows import Window
from gpufilt.lang.graph import Graph, Node

_LINE_BYTES = 1024
_PITCH_BYTES = _LINE_BYTES + CACHE_LINE  # zeros between the lines, for reading beyond their ends
_BAND_ROWS = 128


def select_in_rings(
    images: Array, out: Array, window: Window, metric: Metric, border: Border
) -> None:
    count, rows, columns, _ = out.shape
    routine, record_bytes = _plan(Record(metric, window))
    band = even_split(rows, _BAND_ROWS)
    strip = _LINE_BYTES // metric.work.itemsize - (window.columns - 1)
    stage = stage_routine(images.dtype, images.dtype).address
    lanes = VECTOR_BYTES // metric.work.itemsize
    run_tasks(
        _sweep_strips,
        count * -(-rows // band) * -(-columns // strip),
        out.size * window.area / 2,
        (window.rows + 3) * record_bytes + 16 * window.columns * metric.channels,
        read_only(images.view(np.uint8)),
        out.view(np.uint8),
        fill_bytes(border, images.dtype, images.dtype),
        np.array([metric.arithmetic.scale], metric.work).view(np.uint8),
        (routine.address, stage, lanes, record_bytes, metric.channels, images.itemsize),
        (border.code, window.rows, window.columns, band, strip),
    )


@functools.cache
def _plan(record: Record) -> tuple[Any, int]:
    lanes = VECTOR_BYTES // record.word.itemsize
    lines = record.words.stop + len(record.distances)
    graphs = trace_split(record), trace_sweep(record)
    return compile_routine(_write_routine, lanes, record, *graphs), lines * _PITCH_BYTES


def _write_routine(sweep: Sweep, record: Record, split: Graph, measure_and_choose: Graph) -> None:
    """The table lists the staged row, the row of outputs, a row to fetch, and the records."""
    builder, lanes, metric = sweep.builder, sweep.lanes, record.metric
    channels, per_word, words = metric.channels, record.samples_per_word, record.words
    staged, outputs, coming = (sweep.row(entry, metric.source) for entry in range(3))
    records = [sweep.row(3 + back, record.word) for back in range(record.window.rows + 1)]
    sample_type = vector_ir.element_type(metric.source)
    word_type = ir.VectorType(vector_ir.element_type(record.word), lanes)
    parameters = sweep.parameters(split)

    def line(back: int, number: int, dtype: Any) -> Any:
        start = builder.gep(records[back], [INDEX(number * _PITCH_BYTES // record.word.itemsize)])
        return builder.bitcast(start, vector_ir.element_type(np.dtype(dtype)).as_pointer())

    def picked(samples: Any, indices: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(WORD, len(indices)), indices)
        return builder.shuffle_vector(samples, samples, mask)

    def read(node: Node) -> Any:
        back, number, column, _ = node.detail
        return sweep.load(line(back, number, node.type), pixel, column)

    with sweep.loop() as pixel:
        first = builder.gep(staged, [builder.mul(pixel, INDEX(channels))])
        samples = vector_ir.load(builder, first, ir.VectorType(sample_type, lanes * channels))
        packed = []
        for start, number in zip(range(0, channels, per_word), words, strict=True):
            own = [min(start + place, channels - 1) for place in range(per_word)]
            indices = [lane * channels + channel for lane in range(lanes) for channel in own]
            packed.append(builder.bitcast(picked(samples, indices), word_type))
            sweep.store(line(0, number, record.word), pixel, packed[-1])
        for number, value in sweep.evaluate(split, parameters, lambda node: packed[node.detail]):
            sweep.store(line(0, number, metric.held), pixel, value)

    with sweep.loop() as pixel:
        sample = builder.mul(pixel, INDEX(channels))
        vector_ir.prefetch(builder, builder.gep(coming, [sample]))
        measures = len(record.distances)
        chosen = ir.Constant(ir.VectorType(word_type.element, lanes * len(words)), ir.Undefined)
        for number, value in sweep.evaluate(measure_and_choose, [], read):
            if number < measures:
                sweep.store(line(0, words.stop + number, metric.work), pixel, value)
                continue
            for lane in range(lanes):
                place = WORD(lane * len(words) + number - measures)
                chosen = builder.insert_element(
                    chosen, builder.extract_element(value, WORD(lane)), place
                )
        step = len(words) * per_word
        samples = builder.bitcast(chosen, ir.VectorType(sample_type, lanes * step))
        indices = [lane * step + channel for lane in range(lanes) for channel in range(channels)]
        sweep.store(outputs, sample, picked(samples, indices))


@kernel
def _sweep_strips(
    tasks: Any, scratch: Any, images: Any, out: Any, fill: Any, scale: Any, plan: Any, shape: Any
) -> None:
    """The arrays come as bytes, so that this is compiled once for every dtype."""
    no_unrolling()
    routine, stage, lanes, record_bytes, channels, size = plan
    mode, rows, columns, band, strip = shape
    _, height, length, pixel_bytes = images.shape
    staged = carve(scratch, 0, out)
    chosen = carve(staged, record_bytes, out)
    ring = carve(chosen, record_bytes, out)
    table = carve(ring, (rows + 1) * record_bytes, mode)
    halo = pointer(table, rows + 4)
    for index in range(address(table, 0) - address(staged, 0)):
        staged[index] = 0  # garbage could be slow to compute with
    table[0], table[1] = address(staged, 0), address(chosen, 0)
    bands, strips = (height + band - 1) // band, (length + strip - 1) // strip

    for task in claimed(tasks):
        image, first = task // (bands * strips), task // strips % bands * band
        start = task % strips * strip
        count = min(strip, length - start)
        begin, swept = (start - columns // 2) * channels, (count + columns + lanes - 2) & -lanes
        end = begin + (count + columns - 1) * channels
        outside = map_halo(halo, begin, end, length, channels, mode)
        into = (address(halo, 0), outside, address(fill, 0), table[0])
        for back in range(rows + 1):
            table[3 + back] = address(ring, back * record_bytes)
        for row in range(first - rows, min(first + band, height)):
            source = source_index(row + rows - rows // 2, height, mode)
            pixels = address(images, (image * height + source) * length * pixel_bytes)
            call_routine(stage, (pixels, length * channels * (source >= 0), begin, end, *into))
            table[2], oldest = pixels + length * pixel_bytes + begin * size, table[3 + rows]
            for back in range(rows, 0, -1):
                table[3 + back] = table[2 + back]
            table[3] = oldest
            call_routine(routine, (address(table, 0), swept, address(scale, 0), 0))
            if row >= first:
                target = address(out, ((image * height + row) * length + start) * pixel_bytes)
                copy_bytes(target, table[1], count * pixel_bytes)
