"""Box sums on the CPU: down the columns first, then along the row of their sums.

Integers slide: a sum gains one term and loses another. Anything else is only ever merged. Down
the columns that takes the prefixes and suffixes of van Herk (1992) and of Gil and Werman (1993);
along a row, where those would not vectorise, each pass makes the spans four times as long.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    VECTOR_BYTES,
    address,
    allocate,
    cast,
    clear,
    inline,
    kernel,
    lanes_of,
    outlined,
    pointer_at,
    shuffle,
    unrolled,
    zeros,
)
from gpufilt.backends.cpu.programs.emitter import parameter_words
from gpufilt.backends.cpu.sums import rows
from gpufilt.backends.cpu.sums import unrolled as small
from gpufilt.backends.cpu.sums.rows import merged, store_terms, terms_at
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram, trace_sums

_MOST_MERGED = 7  # a side up to this is compiled in, and merged in one pass
_ROW_BYTES = 8192
_SUFFIX_BYTES = 8 << 20


@dataclass(frozen=True, eq=False)
class _Plan(rows.Plan):
    sides: tuple[int, ...] = ()
    """The window's, but 0 for one that is not compiled in."""
    is_exact: bool = False


def box_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    window: Window,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
    statistics: Array = None,
) -> None:
    kinds = 0 if statistics is None else statistics.shape[2]
    types = program, images.dtype, out.dtype, kinds
    if fused := small.plan_for(*types, window, border):
        small.sum_boxes(images, out, fused, border, parameters, region, statistics)
        return
    plan, shape, block, cycles = _schedule(types, window, *images.shape[2:])
    # Sliding sums fetch each row twice, so those stay as narrow as the pixels until they are added.
    slides = plan.is_exact and not plan.sides[0] and plan.traced.sums_pixels
    staged = None if slides and rows.holds_outside(images.dtype, border) else program.dtype
    driver.run_tiles(
        _sum_boxes,
        driver.cut(out, shape, out.size * cycles),
        driver.source_of(images, border, region, staged),
        out,
        parameter_words(plan.traced.finish, parameters),
        statistics,
        (window.shape, window.reach.before, block, region.first),
        plan=plan,
    )


@functools.lru_cache(maxsize=256)
def _schedule(
    types: tuple[Any, ...], window: Window, columns: int, channels: int
) -> tuple[_Plan, driver.TileShape, int, float]:
    """The plan, its tiles, the rows of a block of suffixes, and the cycles of a sample."""
    height, width = window.shape
    plan = _plan(*types, tuple(side if side <= _MOST_MERGED else 0 for side in window.shape))
    traced, size = plan.traced, plan.traced.dtype.itemsize
    strip = min(max(_ROW_BYTES // size // channels, 16 * (width - 1)), columns)
    row_bytes = plan.terms * (strip + width) * channels * size
    block = min(height - 1, max(_SUFFIX_BYTES // row_bytes, 8))
    steps = len(traced.lift.nodes) + 6 * len(traced.merge.nodes) + len(traced.finish.nodes)
    cycles = steps * size / VECTOR_BYTES * (1 + width / strip) / 2
    ample = 16 * height if plan.sides[0] or plan.is_exact else block
    return plan, driver.TileShape((2**31, strip), (1, CACHE_LINE), ample), block, cycles


@functools.lru_cache(maxsize=256)
def _plan(
    program: SumProgram,
    source: DType,
    result: DType,
    kinds: int,
    sides: tuple[int, ...],
) -> _Plan:
    traced = trace_sums(program, source, result, kinds)
    is_exact = program.merge is None and program.dtype.kind != "f"
    return _Plan(traced, traced.terms, kinds, sides, is_exact)


class _Rows(NamedTuple):
    """A tile's rows of terms, with their halo."""

    plan: _Plan
    parameters: Any
    plane: Any
    above: Any
    columns: Any
    samples: Any
    pitch: Any

    @property
    def lanes(self) -> int:
        return lanes_of(self.plan.traced.dtype) * max(2 // self.plan.terms, 1)

    def fetch(self, index: Any, target: Any) -> None:
        """Row ``index`` of the window of the tile's first output."""
        place = self.plane, index - self.above, self.columns
        rows.fetch_terms(self.plan, self.parameters, *place, target, self.pitch)

    def load(self, row: Any, at: Any) -> Any:
        terms = terms_at(row, self.pitch, self.plan.terms, at, self.lanes)
        return [cast(term, self.plan.traced.dtype) for term in terms]

    def ahead(self, index: Any) -> Any:
        """The pixels of that row, to prefetch."""
        return driver.row_ahead(self.plane, index - self.above)


@kernel
def _sum_boxes(
    grid: Any, source: Any, out: Any, parameters: Any, statistics: Any, window: Any, *, plan: _Plan
) -> None:
    (height, width), (above, left), block, first_row = window
    channels, terms, dtype = grid.channels, plan.terms, plan.traced.dtype
    # A scan looks back one window, to zeros that end the plane before.
    lead = width * channels if plan.is_exact and not plan.sides[1] else 0
    pitch = rows.pitch_for((grid.tile[-1] + width - 1) * channels + lead, dtype)
    size = terms * pitch
    kept = plan.sides[0] or (2 if plan.is_exact else block + 1)
    columns = allocate(size + lead + CACHE_LINE, dtype) + ((lead + CACHE_LINE - 1) & -CACHE_LINE)
    sums, held = allocate(0 if plan.sides[1] else size, columns), allocate(kept * size, source.fill)
    end, table = rows.finishing(plan, grid, source, out, parameters), allocate(8, np.int64)
    for tile in driver.tiles(grid):
        plane, span = driver.plane_of(source, tile), tile.shape[-1] + width - 1
        own = _Rows(plan, parameters, plane, above, (-left, span), span * channels, pitch)
        rows.spread_statistics(plan, end, tile, statistics)

        def finish(row: Any) -> None:
            read = _across(own, columns, sums, table, width, channels)
            rows.finish_row(plan, end, tile, plane, row, read, row - above + height)

        if plan.sides[0]:
            ring = [held + index * size for index in unrolled(plan.sides[0])]
            _down_a_ring(own, tile.shape[-2], ring, columns, finish)
        elif plan.is_exact:
            clear(columns - lead, size)
            _down_by_sliding(own, tile.shape[-2], height, (held, held + size), columns, finish)
        else:
            phase = (first_row + tile.start[-2]) % block
            _down_by_blocks(own, tile.shape[-2], (height, block, phase), held, columns, finish)


@inline
def _down_a_ring(own: _Rows, count: Any, ring: Any, columns: Any, finish: Any) -> None:
    plan, side = own.plan, len(ring)
    for row in range(1 - side, count):
        ring = [*ring[1:], ring[0]]
        own.fetch(row + side - 1, ring[-1])
        if row < 0:
            continue
        for at in range(0, own.samples, own.lanes):
            parts = [own.load(line, at) for line in ring]
            store_terms(columns, own.pitch, at, merged(plan.traced.merge, own.parameters, *parts))
        finish(row)


@inline
def _down_by_sliding(
    own: _Rows, count: Any, side: Any, lines: Any, columns: Any, finish: Any
) -> None:
    new, old = lines
    clear(old, own.plan.terms * own.pitch)
    for row in range(1 - side, count):
        own.fetch(row + side - 1, new)
        if row > 0:
            own.fetch(row - 1, old)
        coming = own.ahead(row if row >= 0 else row + side)
        for at in range(0, own.samples, own.lanes):
            rows.prefetch_run(coming + at, own.lanes)
            parts = zip(*(own.load(line, at) for line in (columns, new, old)), strict=True)
            store_terms(columns, own.pitch, at, [x + (gain - loss) for x, gain, loss in parts])
        if row >= 0:
            finish(row)


@outlined
def _merge_two(own: _Rows, target: Any, first: Any, second: Any, coming: Any) -> None:
    for at in range(0, own.samples, own.lanes):
        rows.prefetch_run(coming + at, own.lanes)
        both = own.load(first, at), own.load(second, at)
        store_terms(target, own.pitch, at, merged(own.plan.traced.merge, own.parameters, *both))


@inline
def _down_by_blocks(
    own: _Rows, count: Any, blocks: Any, held: Any, columns: Any, finish: Any
) -> None:
    """A block has fewer rows than the window, so each window is a suffix and a prefix.

    Blocks lie on a grid of the whole image, so that no sum depends on where a tile starts.
    """
    side, block, phase = blocks
    prefix, size = held, own.plan.terms * own.pitch
    for end in range(block - phase, count + block, block):
        first = max(end - block, 0)
        for row in range(end - 1, first - 1, -1):
            suffix = held + (end - row) * size
            own.fetch(row, suffix)
            if row < end - 1:
                _merge_two(own, suffix, suffix, suffix - size, own.ahead(row - 1))
        for index in range(end, min(end, count) + side - 1):
            own.fetch(index, columns if index > end else prefix)
            if index > end:
                _merge_two(own, prefix, prefix, columns, own.ahead(index + 1))
            done = index - side + 1
            if done >= first:
                _merge_two(own, columns, held + (end - done) * size, prefix, own.ahead(index + 1))
                finish(done)


def _across(own: _Rows, columns: Any, sums: Any, table: Any, side: Any, channels: int) -> Any:
    """Sum along the row of column sums; the result is what ``finish_row`` reads them by."""
    plan = own.plan
    if not plan.sides[1] and plan.is_exact:
        _scan(own, sums, columns, side * channels, channels)
        sums += (side - 1) * channels
    elif not plan.sides[1]:
        _merge_spans(own, sums, columns, table, side, channels)

    def read(at: Any, lanes: int) -> Any:
        def terms(row: Any, column: int) -> Any:
            return terms_at(row, own.pitch, plan.terms, at + column * channels, lanes)

        if not plan.sides[1]:
            return terms(sums, 0)
        parts = [terms(columns, offset) for offset in range(plan.sides[1])]
        return merged(plan.traced.merge, own.parameters, *parts)

    return read


@inline
def _scan(own: _Rows, target: Any, row: Any, behind: Any, channels: int) -> None:
    """Sum each channel over the last ``behind`` samples, of a row that as many zeros precede."""
    lanes, terms = max(lanes_of(row), 4), own.plan.terms
    ends = [lanes - channels + index % channels for index in range(lanes)]
    carries = [zeros(row, lanes)] * terms
    for at in range(0, own.samples, lanes):
        both = (terms_at(row, own.pitch, terms, place, lanes) for place in (at, at - behind))
        steps = [_by_channel(new - old, channels) for new, old in zip(*both, strict=True)]
        sums = [step + carry for step, carry in zip(steps, carries, strict=True)]
        store_terms(target, own.pitch, at, sums)
        # Where each lane keeps its channel, only an addition waits for the vector before.
        carries = [
            shuffle(total, ends) if lanes % channels else carry + shuffle(step, ends)
            for total, step, carry in zip(sums, steps, carries, strict=True)
        ]


def _by_channel(values: Any, channels: int) -> Any:
    """Each lane plus those of its channel before it."""
    shift, lanes = channels, values.lanes
    while shift < lanes:
        values += shuffle(values, [at - shift if at >= shift else lanes for at in range(lanes)])
        shift *= 2
    return values


@inline
def _merge_spans(own: _Rows, sums: Any, columns: Any, table: Any, side: Any, channels: int) -> None:
    shift, span, terms = 0, 0, own.plan.terms
    lanes = lanes_of(sums) * max(4 // terms, 1)
    while side >> shift > _MOST_MERGED:
        shift += 2
    while shift >= 0:
        # Four of the spans so far, and single columns for the rest.
        wanted, covered, parts = side >> shift, 0, 0
        while covered < wanted:
            is_whole = span > 0 and parts < 4
            table[parts] = address((sums if is_whole else columns) + covered * channels)
            covered, parts = covered + (span if is_whole else 1), parts + 1
        for at in range(0, own.samples - (wanted - 1) * channels, lanes):
            total = terms_at(pointer_at(table[0], sums), own.pitch, terms, at, lanes)
            for part in range(1, parts):
                more = terms_at(pointer_at(table[part], sums), own.pitch, terms, at, lanes)
                total = merged(own.plan.traced.merge, own.parameters, total, more)
            store_terms(sums, own.pitch, at, total)
        shift, span = shift - 2, wanted
