"""What box and weighted sums share: the way of a row into scratch, and out of it.

A row's terms lie in planes, ``pitch`` samples apart. Loops round their count up to whole blocks of
vectors, so a plane ends in slack that nothing depends on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    VECTOR_BYTES,
    allocate,
    copy,
    inline,
    lanes_of,
    load,
    outlined,
    prefetch,
    store,
    unrolled,
    vectors,
    where,
)
from gpufilt.backends.cpu.programs.emitter import outputs_of
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits
from gpufilt.lang.graph import Graph
from gpufilt.lang.sums import TracedSums

_SLACK_BYTES = 8 * VECTOR_BYTES


class Finishing(NamedTuple):
    """What ``finish_row`` needs beside a tile."""

    grid: Any
    out: Any
    parameters: Any
    spares: Any
    """For rows shorter than a vector: their pixels and their outputs."""
    patterns: Any
    """For each statistic, its value for each of a run of samples."""


@dataclass(frozen=True, eq=False)
class Plan:
    traced: TracedSums
    terms: int
    """How many the finish reads."""
    statistics: int = 0


def holds_outside(dtype: DType, border: Border) -> bool:
    """Whether what lies outside is a value of the pixels' own type."""
    if "constant" not in border.modes or border.cval == 0:
        return True
    low, high = (-(2**24), 2**24) if dtype.kind == "f" else limits(dtype)
    return low <= border.cval <= high and border.cval % 1 == 0


def pitch_for(samples: Any, dtype: DType) -> Any:
    """Room for a term of a row. An odd number of lines spreads rows over the cache's sets."""
    line = CACHE_LINE // dtype.itemsize
    return ((samples + _SLACK_BYTES // dtype.itemsize) // line + 1 | 1) * line


def prefetch_run(first: Any, count: int) -> None:
    for offset in range(0, count, CACHE_LINE // first.dtype.itemsize):
        prefetch(first + offset, level=2)


def terms_at(row: Any, pitch: Any, terms: int, at: Any, lanes: int) -> list[Any]:
    return [load(row, term * pitch + at, lanes) for term in range(terms)]


def store_terms(row: Any, pitch: Any, at: Any, terms: Any) -> None:
    for number, term in enumerate(terms):
        store(row, number * pitch + at, term)


def merged(graph: Graph, parameters: Any, first: Any, *others: Any) -> Any:
    for other in others:
        first = outputs_of(graph, parameters, [*first, *other], first[0].lanes)
    return first


@outlined
def fetch_terms(
    plan: Plan, parameters: Any, plane: Any, row: Any, columns: Any, target: Any, pitch: Any
) -> None:
    """``columns`` are the first and how many. Under a mask, the last term holds the marks first."""
    traced = plan.traced
    targets = [target + term * pitch for term in unrolled(traced.terms)]

    def lift(pixels: Any) -> Any:
        return outputs_of(traced.lift, parameters, [pixels], pixels.lanes)

    if plane.marks is None:
        driver.fetch(plane, (row,), *columns, targets, None if traced.sums_pixels else lift, True)
        return
    marks, lanes = targets[-1].view(np.uint8), lanes_of(target)
    driver.fetch(plane, (row,), *columns, targets[:1])
    driver.fetch(plane.marks, (row,), *columns, [marks])
    # Backwards, so that the terms overwrite only marks that have been read.
    for at in range((columns[1] * plane.channels - 1) & -lanes, -1, -lanes):
        terms = blanked(lift(load(target, at, lanes)), load(marks, at, lanes))
        store_terms(target, pitch, at, terms)


def blanked(terms: Any, marks: Any) -> list[Any]:
    """What a mask leaves out adds nothing, like what "shrink" cuts off."""
    return [where(marks == 0, 0, term) for term in terms]


def finish_lanes(plan: Plan, out: Any) -> int:
    """Narrow results are packed from two vectors at once."""
    size = plan.traced.dtype.itemsize
    return int(VECTOR_BYTES // max(min(size, out.dtype.itemsize), size // 2))


def finishing(plan: Plan, grid: Any, source: Any, out: Any, parameters: Any) -> Finishing:
    lanes = finish_lanes(plan, out)
    spares = allocate(lanes, source.pixels), allocate(lanes, out)
    patterns = [allocate(lanes + grid.channels, np.float64) for _ in range(plan.statistics)]
    return Finishing(grid, out, parameters, spares, patterns)


@inline
def spread_statistics(plan: Plan, end: Finishing, tile: Any, statistics: Any) -> None:
    channels = end.grid.channels
    for number, pattern in enumerate(end.patterns):
        for at in range(finish_lanes(plan, end.out) + channels):
            plane = tile.image * channels + at % channels
            pattern[at] = statistics[plane * plan.statistics + number]


@inline
def finish_row(
    plan: Plan,
    end: Finishing,
    tile: Any,
    plane: Any,
    row: Any,
    sums: Callable[..., Any],
    ahead: Any,
) -> None:
    """Write a row of the tile. ``sums(at, lanes)`` gives the terms for its samples.

    Meanwhile row ``ahead`` of the pixels and the next of the output are prefetched.
    """
    lanes, channels = finish_lanes(plan, end.out), end.grid.channels
    count = tile.shape[-1] * channels
    pixels, target = driver.row_ahead(plane, row), driver.out_row(end.out, end.grid, tile, row)
    coming = driver.row_ahead(plane, ahead), driver.out_row(end.out, end.grid, tile, row + 1)
    if count < lanes:
        copy(end.spares[0], pixels, count)
        pixels, target = end.spares
    for at in vectors(max(count, lanes), lanes):
        for following in coming:
            prefetch_run(following + at, lanes)
        known = [load(pattern, at % channels, lanes) for pattern in end.patterns]
        inputs = [*sums(at, lanes), load(pixels, at, lanes), *known]
        store(target, at, outputs_of(plan.traced.finish, end.parameters, inputs, lanes)[0])
    if count < lanes:
        copy(driver.out_row(end.out, end.grid, tile, row), target, count)
    if plane.marks:
        driver.restore_unmarked(plane, row, driver.out_row(end.out, end.grid, tile, row), count)
