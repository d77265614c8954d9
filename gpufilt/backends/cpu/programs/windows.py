"""Window programs on the CPU: a ring of fetched rows for each input, swept by the program."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.cpu import driver
from gpufilt.backends.cpu.jit import (
    CACHE_LINE,
    VECTOR_BYTES,
    address,
    allocate,
    copy,
    greatest,
    inline,
    interleave,
    kernel,
    load,
    pointer_at,
    prefetch,
    shuffle,
    store,
    unrolled,
    vectors,
    view,
    where,
)
from gpufilt.backends.cpu.programs.emitter import evaluate, parameter_words
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, key_dtype
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Reach
from gpufilt.lang.carrying import Carrying, with_carrying
from gpufilt.lang.window import TracedWindow, WindowProgram, trace_window

_RING_BYTES = 96 << 10  # in the level-2 cache: long rows stream better than short ones stay close
_LEAST_STRIP_BYTES = 1024
_MOST_RING_BYTES = 8 << 20  # beyond this, taps are read from the image one by one
_CARRIED_BYTES = 160 << 10  # well within a level-2 cache
_LEAST_CARRYING_STRIP_BYTES = 256
_TILE_ROWS = 128
_GROUP_ROWS = 4
_MOST_GROUP_NODES = 1500  # beyond this, compiling takes long and the loop leaves the code cache
_MOST_PAIRED_NODES = 150
_TURNS = 16  # a guess at a loop's, for weighing its nodes


@dataclass(frozen=True, eq=False)
class _Plan:
    traced: TracedWindow
    carrying: Carrying
    lanes: int
    out_channels: tuple[int, ...] | None
    """Those of each output of a joint program."""
    cycles: float

    @property
    def slot_offsets(self) -> list[int]:
        """Where each carried value of a lane starts, in bytes, and where the last one ends."""
        kinds = self.carrying.graph.output_types[len(self.traced.graph.outputs) :]
        return [0, *accumulate(np.dtype(kind).itemsize for kind in kinds)]


def run_window(
    inputs: Sequence[Array],
    outs: Sequence[Array],
    program: WindowProgram,
    border: Border,
    parameters: Sequence[Any] = (),
    region: Region = WHOLE,
    reach: Reach | None = None,
) -> None:
    kinds = [tuple([(x.dtype, x.shape[-1]) for x in arrays]) for arrays in (inputs, outs)]
    plan = _plan(program, *kinds)
    shape, is_direct = _tile_shape(plan, kinds[0], reach)
    sources = [
        driver.source_of(x, border, region if x.shape[1] == inputs[0].shape[1] else WHOLE, staged)
        for x, staged in zip(inputs, plan.traced.staged, strict=True)
    ]
    work = outs[0].size * plan.cycles * (1 if reach is None else math.prod(reach.sides) / _TURNS)
    words = parameter_words(plan.traced.graph, parameters)
    cutting = driver.cut(outs[0], shape, work)
    strip = None if reach else shape.largest[1]
    driver.run_tiles(
        _sweep, cutting, sources, outs, words, reach, plan=plan, strip=strip, is_direct=is_direct
    )


_Kinds = tuple[tuple[DType, int], ...]
"""The dtype and channels of each array."""


@functools.lru_cache(maxsize=1024)
def _plan(program: WindowProgram, inputs: _Kinds, outs: _Kinds) -> _Plan:
    results = [dtype for dtype, channels in outs for _ in range(channels**program.joint)]
    sources = [dtype for dtype, _ in inputs]
    traced = trace_window(program, sources, results, 1, 0)
    heights = [reach.sides[-2] for reach in traced.reaches if reach]
    if traced.rows == 1 and None not in traced.reaches and max(heights) > 1:
        traced = trace_window(program, sources, results, _GROUP_ROWS, _MOST_GROUP_NODES)
    graph = traced.graph
    carrying = with_carrying(graph, traced.rows) if program.carries else Carrying(graph)
    varies: list[bool] = []
    for node in graph.nodes:
        varies.append(node.op in ("tap", "state") or any(varies[at] for at in node.operands))
    sizes = [
        (np.dtype(graph.nodes[index].type).itemsize, 1 if loop is None else _TURNS)
        for loop, body in graph.bodies().items()
        for index in body
        if varies[index] and graph.nodes[index].type != "bool"
    ] or [(8, 1)]
    # A vector holds the type that most of the work is in; wider ones take several.
    usual = sum(size * weight for size, weight in sizes) / sum(weight for _, weight in sizes)
    size = max(1 << int(math.log2(usual)), min(dtype.itemsize for dtype in traced.staged))
    # Two vectors side by side hide a loop's latency, or halve a light program's bookkeeping.
    pairs = size > 2 if graph.count("loop") else len(graph.nodes) <= _MOST_PAIRED_NODES
    lanes = VECTOR_BYTES // size * (2 if pairs else 1)
    cycles = (len(carrying.graph.nodes) / traced.rows + 10) / lanes
    channels = tuple(count for _, count in outs) if program.joint else None
    return _Plan(traced, carrying, lanes, channels, cycles)


@functools.lru_cache(maxsize=1024)
def _tile_shape(plan: _Plan, inputs: _Kinds, reach: Reach | None) -> tuple[driver.TileShape, bool]:
    """The tiles, and whether their rings would be too large."""
    traced, channels = plan.traced, max(count for _, count in inputs)
    sides = [(own or reach or Reach()).sides for own in traced.reaches]
    heights = [
        math.prod(side[:-2]) * (side[-2] + traced.rows - 1) * dtype.itemsize
        for side, dtype in zip(sides, traced.staged, strict=True)
    ]
    size, widest = traced.staged[0].itemsize, max(side[-1] for side in sides)
    strip = max(_RING_BYTES // sum(heights), _LEAST_STRIP_BYTES // size)
    if slot_bytes := plan.slot_offsets[-1] * plan.carrying.oldest:
        strip = min(strip, max(_CARRIED_BYTES // slot_bytes, _LEAST_CARRYING_STRIP_BYTES // size))
    multiple = max(plan.lanes, CACHE_LINE // size)
    columns = max(strip // channels // multiple, 1) * multiple
    tallest = max(side[-2] for side in sides)
    rows = max(_TILE_ROWS, 16 * plan.carrying.warm_up * traced.rows, 4 * tallest)
    is_direct = sum(heights) * (columns + widest) * channels > _MOST_RING_BYTES and bool(reach)
    return driver.TileShape((rows, columns), (traced.rows, multiple), traced.rows), is_direct


class _Ring(NamedTuple):
    """An input's latest rows. ``listed`` has their addresses twice over, for each slice.

    The rows that are fetched together lie ``pitch`` apart, so one register addresses them all.
    """

    reach: Any
    height: Any
    pitch: Any
    listed: Any


@inline
def _new_ring(source: Any, reach: Any, group: int, columns: Any) -> _Ring:
    reach = Reach(*reach)
    height, line = _ring_rows(reach.sides[-2], group), CACHE_LINE // source.fill.dtype.itemsize
    left = reach.before[-1] * source.channels
    lead = (left + line - 1) & -line  # puts the tile's first sample on a cache line
    # An odd number of lines per row spreads the ring over all the cache's sets.
    pitch = ((lead + (columns + reach.after[-1]) * source.channels) // line + 2 | 1) * line
    rows = height * math.prod(reach.sides[:-2])
    samples, listed = allocate(rows * pitch, source.fill), allocate(2 * rows, np.int64)
    for row in range(2 * rows):
        slot = row // (2 * height) * height + (row - reach.after[-2]) % height
        listed[row] = address(samples + (slot * pitch + lead))
    return _Ring(reach, height, pitch, listed)


def _ring_rows(side: Any, group: int) -> Any:
    return (side + 2 * group - 2) // group * group


def _window(ring: _Ring, row: Any) -> Any:
    """The ring's list from the output row ``row`` of the middle slice."""
    slices = sum(ring.reach.before[:-2])
    above = ring.reach.before[-2]
    return ring.listed + (2 * ring.height * slices + (row - above) % ring.height + above)


@inline
def _advance(ring: _Ring, plane: Any, first: Any, stop: Any, columns: Any) -> Any:
    """Fetch rows ``first`` to ``stop``. Returns the last that holds a NaN, or one far above."""
    (*front, _, left), (*back, _, right) = ring.reach
    latest = -(2**31)
    for depth in range(sum(front) + 1 + sum(back)):
        for row in range(first, stop):
            place = ring.listed[2 * depth * ring.height + row % ring.height]
            target = pointer_at(place, plane.fill) - left * plane.channels
            offsets = (*[depth - before for before in front], row)
            if driver.fetch(plane, offsets, -left, left + columns + right, [target]):
                latest = max(latest, row)
    return latest


@kernel
def _sweep(
    grid: Any,
    sources: Any,
    outs: Any,
    parameters: Any,
    reach: Any,
    *,
    plan: _Plan,
    strip: int | None,
    is_direct: bool,
) -> None:
    traced, lanes, group = plan.traced, plan.lanes, plan.traced.rows
    axes, width = len(grid.tile), max(grid.tile[-1], lanes)
    nowhere = Reach().over(axes)
    reaches = [x.over(axes) if x else nowhere if is_direct else reach for x in traced.reaches]
    rings = [_new_ring(*pair, group, strip or width) for pair in zip(sources, reaches, strict=True)]
    channels = plan.out_channels or [grid.channels] * len(outs)
    # Rows that have no place in an output go here, and so do rows shorter than a vector.
    spares = [allocate(group * width * n, out) for out, n in zip(outs, channels, strict=True)]
    edges = [allocate(4 * lanes + 8, x.fill) if is_direct else None for x in sources]
    carried_bytes = (width + lanes) * grid.channels * plan.slot_offsets[-1]
    carried = [allocate(carried_bytes, np.uint8) for _ in unrolled(plan.carrying.oldest)]
    for tile in driver.tiles(grid):
        planes = [driver.plane_of(source, tile) for source in sources]
        rows, columns = tile.shape[-2:]
        count = columns if plan.out_channels else columns * grid.channels
        first, nan_row = -plan.carrying.warm_up * group, -(2**31)
        for row in range(first, rows, group):
            for ring, plane in zip(rings, planes, strict=True):
                above, below = ring.reach.before[-2], ring.reach.after[-2]
                start = -above if row == first else max(row + below, -above)
                nan_row = max(nan_row, _advance(ring, plane, start, row + group + below, columns))
            targets = [
                driver.out_row(out, grid, tile, row + down, n)
                if count >= lanes and 0 <= row + down < rows
                else spare + down * width * n
                for down in unrolled(group)
                for out, spare, n in zip(outs, spares, channels, strict=True)
            ]
            band = _Band(plan, planes, rings, edges, row, targets, carried, parameters)
            for at in vectors(max(count, lanes), lanes):
                band.compute(at)
            if traced.nan_graph and nan_row >= row - rings[0].reach.before[-2]:
                for at in vectors(max(count, lanes), lanes):
                    band.mark_nan(at)
            for down in range(max(-row, 0), min(group, rows - row) if count < lanes else 0):
                for out, spare, n in zip(outs, spares, channels, strict=True):
                    place = driver.out_row(out, grid, tile, row + down, n)
                    copy(place, spare + down * width * n, columns * n)
            carried = [*carried[-1:], *carried[:-1]]


class _Band:
    """Writes the code for one vector of a group of rows."""

    def __init__(
        self, plan: _Plan, planes: Any, rings: Any, edges: Any, row: Any, *rest: Any
    ) -> None:
        self.plan, self.planes, self.rings, self.edges, self.row = plan, planes, rings, edges, row
        self.targets, self.carried, self.parameters = rest
        self.windows = [_window(ring, row) for ring in rings]
        taps = [x.detail for x in plan.traced.graph.nodes if x.op == "tap" and not x.operands]
        # Addresses that the loop does not change are loaded before it.
        self.rows = {
            (source, offsets[:-1]): self._known_row(source, *offsets[:-1])
            for source, offsets, _ in sorted(set(taps), key=lambda tap: tap[:2])
        }
        ahead = row + plan.traced.rows
        self.coming = [
            driver.row_ahead(plane, *ring.reach.after[:-2], ahead + ring.reach.after[-2])
            for plane, ring in zip(planes, rings, strict=True)
        ]

    def _row(self, source: int, offsets: Sequence[Any]) -> Any:
        index = offsets[-1] + 2 * self.rings[source].height * sum(offsets[:-1])
        return pointer_at(self.windows[source][index], self.planes[source].fill)

    def _known_row(self, source: int, *offsets: int) -> Any:
        ring, group = self.rings[source], self.plan.traced.rows
        later = (ring.reach.after[-2] - 1 - offsets[-1]) % group  # rows that were fetched with it
        return self._row(source, (*offsets[:-1], offsets[-1] + later)) - later * ring.pitch

    def _tap(self, at: Any, node: Any, *found: Any) -> Any:
        source, offsets, channel = node.detail
        plane, lanes, (*outer, column) = self.planes[source], self.plan.lanes, found or offsets
        step = plane.channels if self.plan.out_channels else 1
        sample = at * step + column * plane.channels
        if self.edges[source] is not None and self.plan.traced.reaches[source] is None:
            place = (*outer[:-1], self.row + outer[-1])
            values = driver.read(plane, place, sample, lanes * step, self.edges[source])
        else:
            row = self._row(source, outer) if found else self.rows[source, offsets[:-1]]
            values = load(row, sample, lanes * step)
        return values if step == 1 else shuffle(values, range(channel or 0, lanes * step, step))

    def _slot(self, at: Any, slot: int, age: int, kind: str) -> Any:
        # Rounding up gives the last vector, which overlaps its neighbour, a place of its own.
        lanes, offsets = self.plan.lanes, self.plan.slot_offsets
        start = ((at + lanes - 1) & -lanes) * offsets[-1] + offsets[slot] * lanes
        return (self.carried[age - 1] + start).view(kind)

    def compute(self, at: Any) -> None:
        plan, lanes, (graph, _, oldest, _) = self.plan, self.plan.lanes, self.plan.carrying
        count, kinds = len(plan.traced.graph.outputs), graph.output_types
        wanted = {node.detail for node in graph.nodes if node.op == "carried"}
        recalled: dict[tuple[int, int], Any] = {}

        def recall(slot: int, age: int) -> Any:
            if (slot, age) not in recalled:
                recalled[slot, age] = load(self._slot(at, slot, age, kinds[count + slot]), 0, lanes)
            return recalled[slot, age]

        def read(node: Any, *found: Any) -> Any:
            return recall(*node.detail) if node.op == "carried" else self._tap(at, node, *found)

        self._prefetch(at)
        channels = []
        for number, value in evaluate(graph, self.parameters, read, lanes):
            if number >= count:  # it takes the place of the oldest, which is read first
                if (number - count, oldest) in wanted:
                    recall(number - count, oldest)
                store(self._slot(at, number - count, oldest, kinds[number]), 0, value)
            elif plan.out_channels:
                channels.append((number, value))
            else:
                store(self.targets[number], at, value)
        values = [value for _, value in sorted(channels, key=lambda pair: pair[0])]
        for target, size in zip(self.targets, (plan.out_channels or ()) * count, strict=False):
            store(target, at * size, interleave(values[:size]))
            values = values[size:]

    def _prefetch(self, at: Any) -> None:
        if self.plan.out_channels:
            return
        group, outs = self.plan.traced.rows, len(self.targets) // self.plan.traced.rows
        pitch = self.planes[0].shape[-1] * self.planes[0].channels

        def places(first: Any) -> list[Any]:
            """One in each cache line. Where a vector is shorter, the group's rows take turns."""
            lanes, line = self.plan.lanes, CACHE_LINE // first.dtype.itemsize
            turns = math.gcd(max(line // lanes, 1), group)
            start = first + (((at >> (lanes.bit_length() - 1)) & (turns - 1)) * pitch + at)
            rows = [start + row * pitch for row in range(0, group, turns)]
            return [row + lane for row in rows for lane in range(0, lanes, line)]

        for first in self.coming:
            for place in places(first):
                prefetch(place, level=2)
        # With more rows, these would crowd out each other where they share the cache's sets.
        for first in self.targets[:outs] if len(self.targets) <= _GROUP_ROWS else ():
            for place in places(first):
                prefetch(place + 4 * CACHE_LINE // first.dtype.itemsize, write=True)

    def mark_nan(self, at: Any) -> None:
        graph: Any = self.plan.traced.nan_graph
        lanes = self.plan.lanes
        for number, is_nan in evaluate(graph, [], functools.partial(self._tap, at), lanes):
            target = self.targets[number]
            # The NaN of the greatest key, so that both backends give the same bits.
            nan = view(greatest(key_dtype(target.dtype)), target)
            store(target, at, where(is_nan, nan, load(target, at, lanes)))
