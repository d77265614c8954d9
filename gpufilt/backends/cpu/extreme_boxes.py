"""The minimum or maximum under any footprint on the CPU, by the plan of ``covering``."""

from typing import Any

from gpufilt.backends.covering import even_split, plan_cover
from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import helper, kernel, no_unrolling
from gpufilt.backends.cpu.extreme_rows import decoded, double_twice, encoded, fill, spread
from gpufilt.backends.cpu.memory import address, call_routine, carve, copy_bytes, pointer
from gpufilt.backends.cpu.pool import read_only, run_tasks
from gpufilt.backends.cpu.simd import lanes_of, load, maximum, store
from gpufilt.backends.cpu.staging import map_halo, source_index, stage_routine
from gpufilt.backends.cpu.target import CACHE_LINE, VECTOR_BYTES
from gpufilt.backends.extreme_keys import LEAST_KEY, OUTSIDE_BITS, coding_of
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.elements import Element

_PIECE_ROWS = 256
_PIECE_COLUMNS = 512
_PIECE_BYTES = 2048
_LEAST_BAND_ROWS = 96
_LEAST_STRIP_BYTES = 1024
_TAP_VECTORS = 4  # as in _read_taps


def footprint_extreme(
    images: Array, out: Array, element: Element, largest: bool, border: Border, top: int = 0
) -> None:
    count, rows, columns, channels = out.shape
    size, width = images.itemsize, columns * channels
    piece_rows = even_split(element.window.rows, _PIECE_ROWS)
    widest = min(_PIECE_COLUMNS, _PIECE_BYTES // (channels * size))
    piece_columns = even_split(element.window.columns, widest)
    halo = (piece_columns - 1) * channels
    band = even_split(rows, max(piece_rows, _LEAST_BAND_ROWS))
    strip = even_split(width, max(halo, _LEAST_STRIP_BYTES // size))
    strip += -strip % (_TAP_VECTORS * VECTOR_BYTES // size)
    # An odd number of lines per row spreads the tile over all the cache's sets.
    line = CACHE_LINE // size
    pitch = (-(-(strip + halo) // line) | 1) * line
    plan = plan_cover(element, piece_rows, piece_columns, channels, pitch)
    coding = coding_of(images.dtype, largest, border)
    cells = (band + piece_rows) * pitch
    stage = stage_routine(coding.dtype, coding.dtype).address
    run_tasks(
        _cover_tiles,
        count * -(-rows // band) * -(-width // strip),
        out.nbytes * len(plan) / VECTOR_BYTES,
        (cells + band * strip) * size + 16 * pitch,
        read_only(images.view(coding.dtype)),
        out.view(coding.dtype),
        coding,
        plan,
        (stage, border.code, top, band, strip, halo, pitch, cells),
    )


@helper
def _read_taps(cells: Any, taps: Any, tap_count: int, best: Any, count: int) -> None:
    """Raise a row of ``best`` to the taps."""
    no_unrolling()
    lanes = lanes_of(cells)
    index = 0
    while index < count:
        first, second = load(best, index, lanes), load(best, index + lanes, lanes)
        third, fourth = load(best, index + 2 * lanes, lanes), load(best, index + 3 * lanes, lanes)
        tap = 0
        while tap < tap_count:
            at = pointer(cells, index + taps[tap])
            first = maximum(first, load(at, 0, lanes))
            second = maximum(second, load(at, lanes, lanes))
            third = maximum(third, load(at, 2 * lanes, lanes))
            fourth = maximum(fourth, load(at, 3 * lanes, lanes))
            tap += 1
        store(best, index, first)
        store(best, index + lanes, second)
        store(best, index + 2 * lanes, third)
        store(best, index + 3 * lanes, fourth)
        index += 4 * lanes


@kernel
def _cover_tiles(
    tasks: Any, scratch: Any, images: Any, out: Any, coding: Any, plan: Any, shape: tuple[int, ...]
) -> None:
    no_unrolling()
    stage, mode, top, band, strip, halo, pitch, tile_cells = shape
    _, height, columns, channels = images.shape
    out_rows, width = out.shape[1], columns * channels
    tile = carve(scratch, 0, out)
    best = carve(tile, tile_cells, out)
    places = carve(best, band * strip, mode)
    lanes, code = lanes_of(tile), spread(coding)
    bands, strips = (out_rows + band - 1) // band, (width + strip - 1) // strip

    for task in claimed(tasks):
        image, first = task // (bands * strips), task // strips % bands * band
        start = task % strips * strip
        rows, count = min(band, out_rows - first), min(strip, width - start)
        fill(best, rows * strip, coding[LEAST_KEY])
        step = pointer(plan, 1)
        for _ in range(plan[0]):
            above, begin = top + first + step[0], start + step[1]
            end, tile_rows, steps = begin + count + halo, rows + step[2] - 1, step[3]
            step = pointer(step, 4)
            outside = map_halo(places, begin, end, columns, channels, mode)
            for row in range(tile_rows):
                source = source_index(above + row, height, mode)
                pixels, keys = address(images, (image * height + source) * width), row * pitch
                stretch = (pixels, width if source >= 0 else 0, begin, end, address(places, 0))
                into = (outside, address(coding, OUTSIDE_BITS), address(tile, keys))
                call_routine(stage, (*stretch, *into))
                for index in range(keys, keys + count + halo, lanes):
                    store(tile, index, encoded(load(tile, index, lanes), code))
            cells = tile_rows * pitch
            for _ in range(steps):
                if step[0]:
                    cells -= step[0] + step[1]
                    double_twice(tile, cells, step[0], step[1])
                taps = pointer(step, 3)
                for row in range(rows if step[2] else 0):
                    into_best = pointer(best, row * strip)
                    _read_taps(pointer(tile, row * pitch), taps, step[2], into_best, count)
                step = pointer(taps, step[2])
        for row in range(rows):
            for index in range(row * strip, row * strip + count, lanes):
                store(best, index, decoded(load(best, index, lanes), code))
            target = address(out, (image * out_rows + first + row) * width + start)
            copy_bytes(target, address(best, row * strip), count * out.itemsize)
