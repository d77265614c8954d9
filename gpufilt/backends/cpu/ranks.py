"""Ranks of large windows on the CPU: choosing a method and its tiles, and describing the job."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gpufilt.backends.covering import even_split
from gpufilt.backends.cpu.pool import run_tasks, thread_count
from gpufilt.backends.cpu.rank_counts import counting
from gpufilt.backends.cpu.rank_histograms import histograms
from gpufilt.backends.cpu.rank_ordinal import LONGEST_REGION, ordinal
from gpufilt.backends.cpu.rank_slices import slices
from gpufilt.backends.cpu.rank_tiles import JOB, address_of, key_reader, key_writer, run_tiles
from gpufilt.backends.cpu.target import CACHE_LINE
from gpufilt.backends.primitives.ranks import Rank
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, key_dtype, limits, staged_value
from gpufilt.core.forcing import chosen
from gpufilt.core.windows import Window

# Beyond these sides, so few outputs share a region that slices are faster.
_LONGEST_ORDINAL_RECTANGLE = 191
_LONGEST_ORDINAL_FOOTPRINT = 241
_SCRATCH_BYTES = 52 << 20  # of all threads together, beside a quarter of the input
_SLACK = 3 * CACHE_LINE
_JOB_ROOM = JOB.itemsize + -JOB.itemsize % CACHE_LINE
_CYCLES = {"histograms": 15, "ordinal": 60, "slices": 400}


class _Plan(NamedTuple):
    job: np.ndarray[Any, Any]
    """All that does not depend on the arrays or the rank."""
    scratch_bytes: int
    tables: list[np.ndarray[Any, Any]]
    """What the job points to."""


def window_rank(
    images: Array, out: Array, window: Window, rank: Rank, border: Border, top: int = 0
) -> None:
    method = chosen("large_ranks", _fastest_method(window, images.dtype))
    # Counting takes a while to compile, so for NaN it waits until one is met.
    counts = border.mode == "shrink" or method == "slices"
    if not _run(method, counts, images, out, window, rank, border, top):
        _run(method, True, images, out, window, rank, border, top)


def _run(
    method: str,
    counts: bool,
    images: Array,
    out: Array,
    window: Window,
    rank: Rank,
    border: Border,
    top: int,
) -> bool:
    count, rows, columns, channels = out.shape
    cycles = out.size * (_CYCLES[method] + window.area / (rows * columns))
    bands = -(-thread_count(cycles) // (count * channels))
    tile = _tile(method, window, -(-rows // bands), rows, columns)
    plan = _plan(method, window, tile, images.dtype, counts)
    described = _with(
        plan.job,
        images=images.ctypes.data,
        height=images.shape[1],
        width=columns,
        channels=channels,
        out=out.ctypes.data,
        top=top,
        out_rows=rows,
        mode=border.code,
        omit_nan=border.omit_nan,
        fill=_fill(border, images.dtype),
        index=rank.among(window.area),
        scale=rank.scale,
        offset=rank.offset,
        divisor=rank.divisor,
    )
    tiles = count * channels * -(-rows // tile[0]) * -(-columns // tile[1])
    affordable = max((_SCRATCH_BYTES + images.nbytes // 4) // plan.scratch_bytes, 1)
    gave_up = np.zeros(1, bool)
    arguments = plan.scratch_bytes, described.ctypes.data, gave_up
    run_tasks(run_tiles, tiles, cycles, *arguments, most_threads=affordable)
    return not gave_up[0]


def _fastest_method(window: Window, dtype: DType) -> str:
    if dtype.itemsize == 1 and window.packed is None:
        return "histograms"
    longest = _LONGEST_ORDINAL_RECTANGLE if window.packed is None else _LONGEST_ORDINAL_FOOTPRINT
    return "ordinal" if max(window.rows, window.columns) <= longest else "slices"


def _tile(method: str, window: Window, tallest: int, rows: int, columns: int) -> tuple[int, int]:
    """A larger tile spends less on its margins, and more on finding its way in the region."""
    if method == "histograms":
        height, width = min(max(8 * window.rows, 128), 512), min(max(8 * window.columns, 512), 1024)
    elif method == "ordinal":
        density = math.sqrt(window.area / (window.rows * window.columns))
        height = min(math.ceil(2 * density * window.rows), LONGEST_REGION + 1 - window.rows)
        width = 32 * math.ceil(2 * density * window.columns / 32)
        width = min(width, LONGEST_REGION + 1 - window.columns)
    else:
        height, width = min(window.rows, 512), min(max(window.columns, 64), 512)
    return even_split(rows, min(height, tallest)), even_split(columns, width)


def _bias(dtype: DType) -> int:
    """What makes a key an int64 of the same order, and an 8-bit one a bin."""
    return 128 if dtype == np.int8 else -(2**63) if dtype == np.uint64 else 0


def _fill(border: Border, dtype: DType) -> int:
    """What "shrink" cuts off sorts last, above every rank that is wanted."""
    if border.mode == "shrink":
        return limits(key_dtype(dtype))[1] + _bias(dtype)
    return int(staged_value(border.cval, dtype, key_dtype(dtype))) + _bias(dtype)


@functools.lru_cache(maxsize=16)
def _plan(method: str, window: Window, tile: tuple[int, int], dtype: DType, counts: bool) -> _Plan:
    rows, columns = tile
    region_rows, region_columns = rows + window.rows - 1, columns + window.columns - 1
    least, greatest = (limit + _bias(dtype) for limit in limits(key_dtype(dtype)))
    boxes = _rectangles(window)
    tables = {"rectangles": boxes}
    if window.packed is not None:
        tables["footprint"] = window.footprint
    if method == "histograms":
        parts = histograms(window.area, columns, region_columns)
    elif method == "ordinal":
        parts = ordinal(region_rows * region_columns)
        tables["edges"] = _edges(window, region_columns)
    else:
        parts = slices(window, rows * columns, region_rows * region_columns)
    if counts:
        parts.append(counting(rows, columns, region_columns))

    job = _with(
        np.zeros(1, JOB),
        read_keys=address_of(key_reader(dtype)),
        write_keys=address_of(key_writer(dtype)),
        bias=_bias(dtype),
        least=least,
        greatest=greatest,
        has_nan=dtype.kind == "f",
        above=window.margins.above,
        left=window.margins.left,
        window_rows=window.rows,
        window_columns=window.columns,
        area=window.area,
        squared_radius=_squared_radius(window),
        rectangle_count=len(boxes),
        edge_count=len(tables.get("edges", ())),
        rows=rows,
        columns=columns,
        region_rows=region_rows,
        region_columns=region_columns,
        **{name: table.ctypes.data for name, table in tables.items()},
    )
    offsets, end = {"line": _JOB_ROOM}, _JOB_ROOM + 8 * region_columns
    for part in parts:
        job = _with(job, **part.fields)
        for name, size in part.scratch.items():
            offsets[name] = end + -end % CACHE_LINE + _SLACK
            end = offsets[name] + size
    return _Plan(_with(job, **offsets), end + _SLACK, list(tables.values()))


def _with(job: np.ndarray[Any, Any], **fields: float) -> np.ndarray[Any, Any]:
    changed = job.copy()
    for name, value in fields.items():
        changed[name] = value
    return changed


def _rectangles(window: Window) -> np.ndarray[Any, Any]:
    """The window as disjoint (top, bottom, left, right): equal rows share theirs."""
    if window.packed is None:
        return np.array([(0, window.rows, 0, window.columns)], np.int16)
    marks, found, top = window.footprint, [], 0
    for bottom in range(1, window.rows + 1):
        if bottom == window.rows or not np.array_equal(marks[bottom], marks[top]):
            sides = np.flatnonzero(np.diff(marks[top], prepend=False, append=False)).reshape(-1, 2)
            found.append(np.hstack([np.tile((top, bottom), (len(sides), 1)), sides]).astype("i2"))
            top = bottom
    return np.concatenate(found)


def _edges(window: Window, pitch: int) -> np.ndarray[Any, Any]:
    """Pairs of a pixel that a window gains by moving down and one that it loses."""
    steps = np.diff(window.footprint.astype(np.int8), axis=0, prepend=0, append=0)
    places = [(np.argwhere(steps == step) - (1, 0)) @ (pitch, 1) for step in (-1, 1)]
    return np.stack(places, axis=1).astype(np.int32)


def _squared_radius(window: Window) -> int:
    """Of a footprint that is a disk around its centre; else -1."""
    if window.packed is None:
        return -1
    across = (np.arange(window.columns) - window.columns // 2) ** 2
    lines = list(enumerate(window.footprint, -(window.rows // 2)))
    radius = max(int(across[line].max()) + down**2 for down, line in lines if line.any())
    is_disk = all(np.array_equal(line, across + down**2 <= radius) for down, line in lines)
    fits = math.isqrt(radius) <= min(window.margins)
    return radius if is_disk and fits else -1
