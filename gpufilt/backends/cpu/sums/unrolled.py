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
    saturate,
    shuffle,
    store,
    unrolled,
    where,
    zeros,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of, parameter_words
from gpufilt.backends.cpu.sums import rows
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType
from gpufilt.core.regions import Region
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram, trace_sums

_LONGEST_SIDE = 7
_MOST_NODES = 24
_STRIP_BYTES = 32 << 10
_RING_ROWS = 16  # a power of two that holds the rows of a group's windows


@dataclass(frozen=True, eq=False)
class Plan(rows.Plan):
    window: Any = None
    group: int = 1


def plan_for(
    program: SumProgram, source: DType, result: DType, kinds: int, window: Window, border: Border
) -> Plan | None:
    """None where the general way serves better."""
    if (
        max(window.shape) > _LONGEST_SIDE
        or border.shrinks
        or not rows.holds_outside(source, border)
    ):
        return None
    return _plan(program, source, result, kinds, window)


@functools.lru_cache(maxsize=256)
def _plan(
    program: SumProgram, source: DType, result: DType, kinds: int, window: Window
) -> Plan | None:
    traced = trace_sums(program, source, result, kinds)
    # A pixel is lifted again for each group that holds it, and each merge is written out.
    if max(len(traced.lift.nodes), len(traced.merge.nodes)) > _MOST_NODES:
        return None
    return Plan(traced, traced.terms, kinds, window, REGISTERS // (8 if traced.terms <= 2 else 16))


def sum_boxes(
    images: Array,
    out: Array,
    plan: Plan,
    border: Border,
    parameters: Sequence[float],
    region: Region,
    statistics: Array,
) -> None:
    strip = _STRIP_BYTES // (images.dtype.itemsize * images.shape[-1])
    shape = driver.TileShape((2**31, strip), (plan.group, CACHE_LINE), 16 * plan.window.shape[0])
    steps = sum(plan.window.shape) * len(plan.traced.merge.nodes) // 2 + len(
        plan.traced.finish.nodes
    )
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
    # A shorter end would be fetched pixel by pixel.
    least_end = max(lanes, *[lanes_of(x.fill) for x in _with_marks(source)])
    first_end = _rounded_up(lead + 1, least_end)
    narrow, longest = first_end + beyond + least_end + lanes, grid.tile[-1] * channels
    pitch = _rounded_up(narrow + beyond + 2 * channels, CACHE_LINE)
    rings = [allocate(2 * _RING_ROWS * pitch, x.fill) for x in _with_marks(source)]
    outsides = [driver.filled_row(x, longest) for x in _with_marks(source)]
    spare = allocate(longest + group * narrow, out)
    end = rows.finishing(plan, grid, source, out, parameters)
    for tile in driver.tiles(grid):
        planes, count = _with_marks(driver.plane_of(source, tile)), tile.shape[-1] * channels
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
            needed = [row + down for down in unrolled(group + height - 1)]
            # The left end, the middle and the right end, which overlaps that.
            for part in range(1 if is_narrow else 3):
                start, stop = 0, count if is_narrow else first_end
                if part == 1:
                    start, stop = first_end, last_start
                    lines = [
                        [
                            driver.row_in_place(plane, index - above, outside) - lead
                            for index in needed
                        ]
                        for plane, outside in zip(planes, outsides, strict=True)
                    ]
                else:
                    if part == 2:
                        start, stop = count - _rounded_up(count - last_start, lanes), count
                    pixel, side = start // channels, (part >> 1) * _RING_ROWS
                    span = pixel - left, (stop + channels - 1) // channels - pixel + width - 1
                    for index in range(row + height - 1 if row else 0, row + group + height - 1):
                        for plane, ring in zip(planes, rings, strict=True):
                            place = ring + (side + (index & _RING_ROWS - 1)) * pitch
                            driver.fetch(plane, (index - above,), *span, [place])
                    places = [(side + (index & _RING_ROWS - 1)) * pitch for index in needed]
                    lines = [[x + (at - pixel * channels) for at in places] for x in rings]
                coming = [
                    driver.row_ahead(plane, needed[-1] - above + 1 + down)
                    for plane in planes
                    for down in unrolled(group)
                ]
                _sweep(plan, end, lines, targets, (start, stop), coming)
            for down in range(min(group, tile.shape[-2] - row) if is_narrow else 0):
                copy(driver.out_row(out, grid, tile, row + down), spare + down * narrow, count)


def _with_marks(source: Any) -> list[Any]:
    return [source, source.marks] if source.marks else [source]


def _rounded_up(count: Any, power_of_two: int) -> Any:
    return (count + power_of_two - 1) & -power_of_two


@inline
def _sweep(
    plan: Plan, end: rows.Finishing, lines: Any, targets: Any, span: Any, coming: Any
) -> None:
    """Write the samples of ``span``.

    ``lines`` has the rows of the pixels, and perhaps those of their marks. The window of sample 0
    starts where they do.
    """
    (height, width), (above, left) = plan.window.shape, plan.window.reach.before
    traced, channels, lanes = plan.traced, end.grid.channels, lanes_of(plan.traced.dtype)

    def column_sums(pixels: Any, marks: Any = None) -> Any:
        terms = [
            outputs_of(traced.lift, end.parameters, [cast(x, traced.dtype)], lanes) for x in pixels
        ]
        terms = [rows.blanked(*pair) for pair in zip(terms, marks, strict=True)] if marks else terms
        windows = [terms[down : down + height] for down in unrolled(plan.group)]
        return [rows.merged(traced.merge, end.parameters, *window) for window in windows]

    # These are never used. But a term that is the same everywhere now is so to the compiler too.
    kept = -(-(width - 1) * channels // lanes)
    held = [column_sums([zeros(traced.dtype, lanes)] * len(lines[0]))] * kept
    for at in range(span[0] - kept * lanes, span[1], lanes):
        for ahead in coming:
            prefetch(ahead + at, level=2)
        newest = column_sums(*[[load(x, at + kept * lanes, lanes) for x in own] for own in lines])
        columns = [*held, newest]
        held = columns[1:]
        if at < span[0]:
            continue
        known = [load(pattern, at % channels, lanes) for pattern in end.patterns]
        for down, target in enumerate(targets):
            terms = [*zip(*[column[down] for column in columns], strict=True)]
            parts = [[_shifted(term, x * channels) for term in terms] for x in unrolled(width)]
            pixel, *mark = (load(own[above + down], at + left * channels, lanes) for own in lines)
            inputs = [*rows.merged(traced.merge, end.parameters, *parts), pixel, *known]
            (value,) = outputs_of(traced.finish, end.parameters, inputs, lanes)
            store(
                target, at, where(mark[0] == 0, saturate(pixel, target), value) if mark else value
            )


def _shifted(vectors: Sequence[Any], samples: int) -> Any:
    """The vector that starts so many samples into a run of them."""
    index, rest = divmod(samples, lanes := vectors[0].lanes)
    first = vectors[index]
    return shuffle(first, range(rest, rest + lanes), vectors[index + 1]) if rest else first
