"""Small box sums on the CPU, in one loop from the image to the result.

A group of rows is swept at a time. The column sums stay in registers, where shuffles line them up.
Rows are read where they lie, and only their two ends are fetched: a copy of each would add half to
the time.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    REGISTERS,
    VECTOR_BYTES,
    allocate,
    cast,
    copy,
    inline,
    kernel,
    lanes_of,
    load,
    prefetch,
    shuffle,
    splat,
    store,
    unrolled,
    zeros,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of, parameter_words
from gpufilt.backends.cpu.sums import rows
from gpufilt.core.arrays import Array
from gpufilt.core.borders import CONSTANT, Border
from gpufilt.core.dtypes import DType, limits
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram, trace_sums, trace_unrolled

_LONGEST_SIDE = 7
_MOST_NODES = 24
_STRIP_BYTES = 32 << 10
_RING_ROWS = 16  # a power of two that holds the rows of a group's windows


@dataclass(frozen=True, eq=False)
class Plan(rows.Plan):
    window: Any = None
    down: Any = None
    """The graph from a column's pixels to their terms."""
    group: int = 1


def plan_for(
    program: SumProgram, source: DType, result: DType, kinds: int, window: Window, border: Border
) -> Plan | None:
    """None where the general way serves better."""
    if max(window.shape) > _LONGEST_SIDE or border.shrinks or not _holds(source, border):
        return None
    return _plan(program, source, result, kinds, window)


def _holds(dtype: DType, border: Border) -> bool:
    """Whether what lies outside is a value of the pixels' own type."""
    if "constant" not in border.modes or border.cval == 0:
        return True
    low, high = (-(2**24), 2**24) if dtype.kind == "f" else limits(dtype)
    return low <= border.cval <= high and border.cval % 1 == 0


@functools.lru_cache(maxsize=256)
def _plan(
    program: SumProgram, source: DType, result: DType, kinds: int, window: Window
) -> Plan | None:
    general = trace_sums(program, source, result, kinds)
    # A pixel is lifted again for each window that holds it.
    if max(len(general.lift.nodes), len(general.merge.nodes)) > _MOST_NODES:
        return None
    traced, down = trace_unrolled(program, source, result, kinds, window)
    terms = len(down.outputs)
    return Plan(traced, terms, kinds, window, down, max(REGISTERS // 8 // min(terms, 2), 1))


def sum_boxes(
    images: Array,
    out: Array,
    plan: Plan,
    border: Border,
    parameters: Sequence[float],
    region: Region,
    statistics: Array,
) -> None:
    strip = _STRIP_BYTES // (images.itemsize * images.shape[-1])
    shape = driver.TileShape((2**31, strip), (plan.group, CACHE_LINE), 16 * plan.window.shape[0])
    steps = len(plan.down.nodes) + len(plan.traced.finish.nodes)
    driver.run_tiles(
        _sweep_groups,
        driver.cut(out, shape, out.size * steps * plan.traced.dtype.itemsize / VECTOR_BYTES / 3),
        driver.source_of(images, border, region),
        out,
        parameter_words(plan.traced.finish, parameters),
        statistics,
        plan=plan,
    )


@kernel
def _sweep_groups(
    grid: Any, source: Any, out: Any, parameters: Any, statistics: Any, *, plan: Plan
) -> None:
    (height, width), (above, left) = plan.window.shape, plan.window.reach.before
    channels, lanes, group = grid.channels, lanes_of(plan.traced.dtype), plan.group
    lead, beyond = left * channels, _rounded_up((width - 1) * channels, lanes)
    least_end = max(lanes, lanes_of(source.fill))  # a shorter one would be fetched pixel by pixel
    first_end = _rounded_up(lead + 1, least_end)
    narrow = first_end + beyond + least_end + lanes
    pitch = _rounded_up(narrow + beyond + 2 * channels, CACHE_LINE)
    ends, longest = allocate(2 * _RING_ROWS * pitch, source.fill), grid.tile[-1] * channels
    outside, spare = allocate(longest, source.fill), allocate(longest + group * narrow, out)
    for at in range(0, longest if source.modes[0] >= CONSTANT else 0, lanes):
        store(outside, at, splat(source.fill, lanes))
    end = rows.finishing(plan, grid, source, out, parameters)
    for tile in driver.tiles(grid):
        plane, count = driver.plane_of(source, tile), tile.shape[-1] * channels
        rows.spread_statistics(plan, end, tile, statistics)
        is_narrow = count < narrow
        last_start = (count - max(beyond - lead, least_end)) & -lanes
        for row in range(0, tile.shape[-2], group):
            targets = [
                spare + down * narrow
                if is_narrow or row + down >= tile.shape[-2]
                else driver.out_row(out, grid, tile, row + down)
                for down in unrolled(group)
            ]
            coming = driver.row_ahead(plane, row - above + height - 1 + group)
            # The left end, the middle and the right end, which overlaps that.
            for part in range(1 if is_narrow else 3):
                start, stop = 0, count if is_narrow else first_end
                if part == 1:
                    start, stop = first_end, last_start
                    lines = [
                        _in_place(plane, row - above + down, outside) - lead
                        for down in unrolled(group + height - 1)
                    ]
                else:
                    if part == 2:
                        start, stop = count - _rounded_up(count - last_start, lanes), count
                    ring, pixel = ends + (part >> 1) * _RING_ROWS * pitch, start // channels
                    span = pixel - left, (stop + channels - 1) // channels - pixel + width - 1
                    for index in range(row + height - 1 if row else 0, row + group + height - 1):
                        place = ring + (index & (_RING_ROWS - 1)) * pitch
                        driver.fetch(plane, (index - above,), *span, [place])
                    lines = [
                        ring + (((row + down) & (_RING_ROWS - 1)) * pitch - pixel * channels)
                        for down in unrolled(group + height - 1)
                    ]
                _sweep(plan, end, lines, targets, (start, stop), coming, plane.shape[-1] * channels)
            for down in range(min(group, tile.shape[-2] - row) if is_narrow else 0):
                copy(driver.out_row(out, grid, tile, row + down), spare + down * narrow, count)


def _rounded_up(count: Any, power_of_two: int) -> Any:
    return (count + power_of_two - 1) & -power_of_two


@inline
def _in_place(plane: Any, row: Any, outside: Any) -> Any:
    pixels, is_missing = driver.row_of(plane, row)
    return outside if is_missing else pixels + plane.origin[-1] * plane.channels


@inline
def _sweep(
    plan: Plan, end: rows.Finishing, lines: Any, targets: Any, span: Any, coming: Any, pitch: Any
) -> None:
    """Write the samples of ``span``. The window of sample 0 starts where ``lines`` do."""
    (height, width), (above, left) = plan.window.shape, plan.window.reach.before
    dtype, channels, lanes = plan.traced.dtype, end.grid.channels, lanes_of(plan.traced.dtype)
    kept = -(-(width - 1) * channels // lanes)
    held = [[[zeros(dtype, lanes)] * plan.terms] * plan.group] * kept
    for at in range(span[0] - kept * lanes, span[1], lanes):
        for down in unrolled(plan.group):
            prefetch(coming + (down * pitch + at), level=2)
        pixels = [cast(load(line, at + kept * lanes, lanes), dtype) for line in lines]
        newest = [
            outputs_of(plan.down, end.parameters, pixels[down : down + height], lanes)
            for down in unrolled(plan.group)
        ]
        columns = [*held, newest]
        held = columns[1:]
        if at < span[0]:
            continue
        known = [load(pattern, at % channels, lanes) for pattern in end.patterns]
        for down, target in enumerate(targets):
            inputs = [load(lines[above + down], at + left * channels, lanes), *known]

            def read(node: Any) -> Any:
                if node.op == "input":
                    return inputs[node.detail - plan.terms]
                sums = [column[down][node.detail.source] for column in columns]
                return _shifted(sums, node.detail.offsets[0] * channels)

            store(target, at, outputs_of(plan.traced.finish, end.parameters, read, lanes)[0])


def _shifted(vectors: Sequence[Any], samples: int) -> Any:
    """The vector that starts so many samples into a run of them."""
    index, rest = divmod(samples, lanes := vectors[0].lanes)
    first = vectors[index]
    return shuffle(first, range(rest, rest + lanes), vectors[index + 1]) if rest else first
