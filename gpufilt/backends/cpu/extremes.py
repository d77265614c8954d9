"""The minimum or maximum of rectangles on the CPU, in one sweep.

Down the columns it is the method of van Herk (1992) and of Gil and Werman (1993): in a block of as
many outputs as the window has rows, each window is a suffix of the rows above one row and a prefix
of the rest. The suffixes wait in the output itself, so scratch is a few rows for any window.
Along each row, which is then in the first-level cache, the span grows fourfold with each pass.
"""

from typing import Any

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.extreme_boxes import footprint_extreme
from gpufilt.backends.cpu.extreme_rows import (
    decoded,
    double_twice,
    doubled_twice,
    encoded,
    fill,
    spread,
)
from gpufilt.backends.cpu.memory import address, carve, copy_bytes, pointer, prefetch
from gpufilt.backends.cpu.pool import read_only, run_tasks, thread_count
from gpufilt.backends.cpu.simd import lanes_of, load, maximum, store
from gpufilt.backends.cpu.staging import source_index
from gpufilt.backends.cpu.target import VECTOR_BYTES
from gpufilt.backends.extreme_keys import LEAST_KEY, OUTSIDE_BITS, OUTSIDE_KEY, coding_of
from gpufilt.core.arrays import Array
from gpufilt.core.borders import MIRROR, WRAP, Border
from gpufilt.core.elements import Element

__all__ = ["footprint_extreme", "rectangle_extreme"]

_LONGEST_ROW_BYTES = 1 << 20
_BAND_ROWS = 128
_CYCLES_PER_VECTOR = 16


def rectangle_extreme(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    count, rows, columns, channels = out.shape
    row_bytes = columns * channels * images.itemsize
    if not VECTOR_BYTES <= row_bytes <= _LONGEST_ROW_BYTES:
        footprint_extreme(images, out, element, largest, border, top)
        return
    cycles = out.nbytes * _CYCLES_PER_VECTOR / VECTOR_BYTES
    block = element.window.rows
    bands = -(-rows // max(_BAND_ROWS // block * block, block))
    if count == 1:
        bands += -bands % thread_count(cycles)
    band = -(-rows // bands)
    coding = coding_of(images.dtype, largest, border)
    run_tasks(
        _sweep_blocks,
        count * -(-rows // band),
        cycles,
        4 * row_bytes + element.window.columns * channels * images.itemsize + 8 * VECTOR_BYTES,
        read_only(images.view(coding.dtype)),
        out.view(coding.dtype),
        coding,
        (*element.margins, border.code, top, band),
    )


@helper
def _extend_suffix(pixels: Any, shorter: Any, suffix: Any, width: int, code: Any) -> None:
    no_unrolling()
    lanes = lanes_of(suffix)
    index = 0
    while index < width:
        at = min(index, width - lanes)
        prefetch(pixels, index - width)
        prefetch(suffix, index - width)
        keys = encoded(load(pixels, at, lanes), code)
        store(suffix, at, maximum(keys, load(shorter, at, lanes)))
        index += lanes


@helper
def _extend_prefix(
    pixels: Any, shorter: Any, prefix: Any, suffix: Any, line: Any, width: int, code: Any
) -> None:
    """Also join the prefix with its suffix, in ``line``."""
    no_unrolling()
    lanes = lanes_of(prefix)
    index = 0
    while index < width:
        at = min(index, width - lanes)
        keys = maximum(encoded(load(pixels, at, lanes), code), load(shorter, at, lanes))
        store(prefix, at, keys)
        store(line, at, maximum(keys, load(suffix, at, lanes)))
        index += lanes


@helper
def _finish_row(
    line: Any, first: int, second: int, pixels: Any, target: Any, width: int, code: Any
) -> None:
    """The last two doublings. Meanwhile the rows below ``pixels`` and ``target`` are fetched."""
    no_unrolling()
    lanes = lanes_of(line)
    index = 0
    while index < width:
        at = min(index, width - lanes)
        prefetch(pixels, index + width)
        prefetch(target, index + width)
        store(target, at, decoded(doubled_twice(line, at, first, second), code))
        index += lanes


@helper
def _complete_halo(
    line: Any, left: int, right: int, columns: int, channels: int, mode: int
) -> None:
    """Add what a border brings into a window that does not hold it anyway."""
    no_unrolling()
    width = columns * channels
    if mode == WRAP:
        start, wrapped = address(line, 0), address(line, -left * channels)
        copy_bytes(wrapped, address(line, width - left * channels), start - wrapped)
        copy_bytes(address(line, width), start, address(line, right * channels) - start)
    elif mode == MIRROR:  # only the outermost pixel of an even window
        column = -left if left > right else columns - 1 + right
        source = source_index(column, columns, mode)
        for channel in range(channels):
            line[column * channels + channel] = line[source * channels + channel]


@kernel
def _sweep_blocks(
    tasks: Any, scratch: Any, images: Any, out: Any, coding: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    above, below, left, right, mode, top, band = shape
    _, height, columns, channels = images.shape
    out_rows, width = out.shape[1], columns * channels
    block, across = above + below + 1, left + right + 1
    lanes, code = lanes_of(out), spread(coding)
    lead = (left * channels + lanes - 1) & -lanes
    nothing = carve(scratch, 0, out)
    outside = carve(nothing, width, out)
    running = carve(outside, width, out)
    padded = carve(running, width, out)
    line = pointer(padded, lead)
    fill(nothing, width, coding[LEAST_KEY])
    fill(outside, width, coding[OUTSIDE_BITS])
    bands = (out_rows + band - 1) // band

    for task in claimed(tasks):
        image, first = task // bands, task % bands * band
        last = min(first + band, out_rows)
        while first < last:
            outputs = min(block, last - first)
            targets = pointer(out, (image * out_rows + first) * width)
            shorter = nothing
            for index in range(block - 2, -1, -1):
                source = source_index(top + first - above + index, height, mode)
                pixels = pointer(images, (image * height + source) * width)
                suffix = pointer(targets, index * width) if index < outputs else running
                _extend_suffix(pixels if source >= 0 else outside, shorter, suffix, width, code)
                shorter = suffix

            shorter = nothing
            for index in range(outputs):
                source = source_index(top + first + below + index, height, mode)
                pixels = pointer(images, (image * height + source) * width)
                target = pointer(targets, index * width)
                fill(padded, lead, coding[OUTSIDE_KEY])
                fill(pointer(line, width), right * channels, coding[OUTSIDE_KEY])
                suffix = target if index < block - 1 else nothing
                _extend_prefix(
                    pixels if source >= 0 else outside, shorter, running, suffix, line, width, code
                )
                shorter = running
                _complete_halo(line, left, right, columns, channels, mode)
                span = 1
                while 4 * span < across:
                    count = lead + width + (right + 1 - 4 * span) * channels
                    double_twice(padded, count, span * channels, 2 * span * channels)
                    span *= 4
                shift = min(span, across - span)
                _finish_row(
                    pointer(line, -left * channels),
                    shift * channels,
                    (across - span - shift) * channels,
                    pixels,
                    target,
                    width,
                    code,
                )
            first += outputs
