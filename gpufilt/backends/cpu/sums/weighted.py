"""Weighted sums on the CPU: a ring of rows, from which several output rows are summed at a time.

With a separable mask, a row is filtered along its length on its way into the ring.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    VECTOR_BYTES,
    address,
    allocate,
    copy,
    kernel,
    load,
    pointer_at,
    store,
    unrolled,
    vectors,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of, parameter_words
from gpufilt.backends.cpu.sums import rows
from gpufilt.backends.cpu.sums.taps import (
    GROUP_ROWS,
    block_of,
    list_taps,
    second_list,
    weigh_across,
    weigh_down,
)
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.weights import Weights
from gpufilt.lang.sums import SumProgram, trace_sums

_RING_BYTES = 192 << 10  # in the level-2 cache: long rows stream better than short ones stay close
_LONGEST_STRIP_BYTES = 32 << 10
_SHORTEST_STRIP = 128
_MOST_CACHED_BYTES = 1 << 16
_cached_taps = functools.lru_cache(maxsize=64)(list_taps)


def weighted_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    weights: Weights,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
) -> None:
    plan, (height, width) = _plan(program, images.dtype, out.dtype), weights.shape
    channels, size = out.shape[-1], program.dtype.itemsize
    strip = min(_RING_BYTES // ((height + GROUP_ROWS - 1) * plan.terms), _LONGEST_STRIP_BYTES)
    columns = max(strip // size, _SHORTEST_STRIP) // channels
    shape = driver.TileShape((2**31, columns), (GROUP_ROWS, CACHE_LINE // 2), 16 * height)
    taps = height + width if weights.separable else height * width
    listed = _cached_taps if len(weights.packed) <= _MOST_CACHED_BYTES else list_taps
    driver.run_tiles(
        _weigh_tiles,
        driver.cut(out, shape, out.size * (plan.terms * taps / 2 + 8) * size / VECTOR_BYTES),
        driver.source_of(images, border, region, program.dtype),
        out,
        parameter_words(plan.traced.finish, parameters),
        listed(weights, program.dtype, channels),
        (weights.shape, weights.reach.before),
        plan=plan,
        separable=weights.separable,
    )


@functools.lru_cache(maxsize=256)
def _plan(program: SumProgram, source: DType, result: DType) -> rows.Plan:
    traced = trace_sums(program, source, result, 0)
    return rows.Plan(traced, traced.terms)


@kernel
def _weigh_tiles(
    grid: Any,
    source: Any,
    out: Any,
    parameters: Any,
    taps: Any,
    mask: Any,
    *,
    plan: rows.Plan,
    separable: bool,
) -> None:
    ((height, width), (above, left)), channels, terms = mask, grid.channels, plan.terms
    slots, strip = height + GROUP_ROWS - 1, grid.tile[-1] * channels
    pitch = rows.pitch_for(strip + (width - 1) * channels, plan.traced.dtype)
    # Rows that are already filtered along their length have no halo.
    narrow = rows.pitch_for(strip, plan.traced.dtype)
    ring_pitch = narrow if separable else pitch
    staged, sums = (
        allocate(terms * pitch, source.fill),
        allocate(GROUP_ROWS * terms * block_of(source.fill), source.fill),
    )
    ring, listed = allocate(slots * terms * ring_pitch, sums), allocate(2 * slots, np.int64)
    # Listing the ring twice over lets any slot be the first of a window.
    for index in range(slots):
        listed[index] = listed[slots + index] = address(ring + index * terms * ring_pitch)
    # Rows that have no place in the output go here, and so do rows shorter than a block.
    block = block_of(ring)
    spare, spare_pixels = (allocate(strip + GROUP_ROWS * block, x) for x in (out, source.pixels))
    for tile in driver.tiles(grid):
        plane, count = driver.plane_of(source, tile), tile.shape[-1] * channels
        columns, fetched, slot = (-left, tile.shape[-1] + width - 1), -above, 0
        for row in range(0, tile.shape[-2], GROUP_ROWS):
            while fetched < row - above + slots:
                target = pointer_at(listed[slot], ring)
                into = staged if separable else target
                rows.fetch_terms(plan, parameters, plane, fetched, columns, into, pitch)
                fetched, slot = fetched + 1, slot + 1 if slot + 1 < slots else 0
                for term in range(terms * separable):
                    line = target + term * narrow, staged + term * pitch
                    coming = driver.row_ahead(plane, fetched)
                    weigh_across(*line, count, second_list(taps), channels, coming)
            group, existing = unrolled(GROUP_ROWS), min(GROUP_ROWS, tile.shape[-2] - row)
            pixels = [driver.row_ahead(plane, row + min(down, existing - 1)) for down in group]
            targets = [
                driver.out_row(out, grid, tile, row + down)
                if count >= block and down < existing
                else spare + down * block
                for down in group
            ]
            if count < block:
                for down, own in enumerate(pixels):
                    copy(spare_pixels + down * block, own, count)
                pixels = [spare_pixels + down * block for down in group]
            later = [] if separable else [driver.row_ahead(plane, fetched + y) for y in group]
            for at in vectors(max(count, block), block):
                for ahead in targets + later:
                    rows.prefetch_run(ahead + at, block)
                for term in range(terms):
                    found = weigh_down(listed + slot, term * ring_pitch + at, taps, ring)
                    for number, total in enumerate(itertools.chain(*found)):
                        store(sums, term * GROUP_ROWS * block + number * total.lanes, total)
                for down, (own, result) in enumerate(zip(pixels, targets, strict=True)):
                    _finish_block(plan, parameters, sums + down * block, own + at, result + at)
            for down in range(existing if count < block else 0):
                copy(driver.out_row(out, grid, tile, row + down), spare + down * block, count)
            if plane.marks:
                for down in range(row, row + existing):
                    driver.restore_unmarked(
                        plane, down, driver.out_row(out, grid, tile, down), count
                    )


def _finish_block(plan: rows.Plan, parameters: Any, sums: Any, pixels: Any, out: Any) -> None:
    block, lanes = block_of(sums), rows.finish_lanes(plan, out)
    for at in range(0, block, lanes):
        terms = rows.terms_at(sums, GROUP_ROWS * block, plan.terms, at, lanes)
        inputs = [*terms, load(pixels, at, lanes)]
        store(out, at, outputs_of(plan.traced.finish, parameters, inputs, lanes)[0])
