"""What the large-window rank methods share: a job, its tiles, and reading and writing keys.

A method is a routine that fills one tile of outputs from its *region*, the pixels that the tile's
windows cover. It sees only int64 keys, so it is compiled once for every dtype.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from gpufilt.backends.cpu.claiming import claimed
from gpufilt.backends.cpu.compiling import kernel, no_unrolling, routine
from gpufilt.backends.cpu.memory import (
    address,
    call_routine,
    carve,
    copy_bytes,
    pointer,
    pointer_at,
)
from gpufilt.backends.cpu.simd import cast, from_key, is_float, load, minimum, store, to_key
from gpufilt.backends.cpu.staging import source_index
from gpufilt.core.dtypes import DType, key_dtype

_FIELDS = (
    # The batch. ``greatest`` is the key of NaN, and ``fill`` that of what lies outside.
    "images out height width channels top out_rows mode omit_nan bias fill least greatest has_nan",
    # The window. ``index`` is the rank wanted of a whole one.
    "above left window_rows window_columns area index",
    "footprint squared_radius rectangles rectangle_count edges edge_count",
    # The tile. It is ``partial`` if its outputs have ``targets`` of their own.
    "rows columns region_rows region_columns image channel row column partial",
    # Routines, and a table.
    "method read_keys write_keys sort_keys count_keys find_targets cut_slice select steps",
    # The thread's scratch, and its sizes.
    "line prefix counts targets results keys order digits tallies ys xs places state",
    "capacity chunk taken",
)
JOB = np.dtype(
    [(name, np.int64) for name in " ".join(_FIELDS).split()]
    + [(name, np.float64) for name in ("scale", "offset", "divisor")],
    align=True,
)
_JOB_TYPE, _JOB_BYTES = numba.from_dtype(JOB), JOB.itemsize
_FIRST_BUFFER, _LAST_BUFFER = map(" ".join(_FIELDS).split().index, ("line", "state"))

VOID = -1
"""The target of an output that has no rank: its window is empty, or a NaN propagates."""


class Method(NamedTuple):
    """How one method would do a job."""

    fields: dict[str, int]
    """Its routines' addresses and its settings."""
    scratch: dict[str, int]
    """The bytes of each buffer. Each may be read and written a few vectors past its end."""


_compiled = functools.cache(routine)


def address_of(function: Callable[..., int]) -> int:
    """Where ``function`` is as a routine; it is compiled when it is first needed."""
    with global_compiler_lock:  # a second copy would be freed while its address is in use
        return _compiled(function).address


@intrinsic
def job_at(typing: Any, place: Any) -> Any:
    """The ``JOB`` record at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_JOB_TYPE))

    return _JOB_TYPE(types.int64), generate


@kernel
def run_tiles(tasks: Any, scratch: Any, described: int, gave_up: Any) -> None:
    """Fill tiles, unless the method gives up on one: it has met NaN, and the job cannot count.

    All tiles have one size: the last of a row or column overlaps its neighbour. In the job at
    ``described``, the buffers are offsets from a thread's own copy of it.
    """
    no_unrolling()
    words = carve(scratch, 0, described)
    at = address(words, 0)
    copy_bytes(at, described, _JOB_BYTES)
    for word in range(_FIRST_BUFFER, _LAST_BUFFER + 1):
        words[word] += at
    job = job_at(at)
    down = (job.out_rows + job.rows - 1) // job.rows
    across = (job.width + job.columns - 1) // job.columns
    for task in claimed(tasks):
        plane, tile = task // (down * across), task % (down * across)
        job.image, job.channel = plane // job.channels, plane % job.channels
        job.row = minimum(tile // across * job.rows, job.out_rows - job.rows)
        job.column = minimum(tile % across * job.columns, job.width - job.columns)
        job.partial = 0
        if gave_up[0] or call_routine(job.method, (at,)):
            gave_up[0] = True


@functools.cache
def key_reader(dtype: DType) -> Callable[..., int]:
    """The routine that puts the keys of row ``y`` of the region at ``target``."""
    kind = dtype.type

    def read_keys(at: int, y: int, target: int) -> int:
        no_unrolling()
        job = job_at(at)
        width, channels, bias, first = job.width, job.channels, job.bias, job.column - job.left
        row = source_index(job.top + job.row - job.above + y, job.height, job.mode)
        start = (job.image * job.height + row) * width * channels + job.channel
        pixels, keys = pointer(pointer_at(job.images, kind), start), pointer_at(target, at)
        x, count = 0, job.region_columns
        inside = minimum(count, width - first)
        while x < count:
            if row >= 0 and first + x >= 0:
                while channels == 1 and x + 8 <= inside:
                    store(keys, x, cast(to_key(load(pixels, first + x, 8)), keys) + bias)
                    x += 8
                while x < inside:
                    keys[x] = cast(to_key(pixels[(first + x) * channels]), keys) + bias
                    x += 1
            if x < count:
                column = source_index(first + x, width, job.mode)
                keys[x] = job.fill
                if row | column >= 0:
                    keys[x] = cast(to_key(pixels[column * channels]), keys) + bias
                x += 1
        return 0

    return read_keys


@functools.cache
def key_writer(dtype: DType) -> Callable[..., int]:
    """The routine that turns the keys at ``source`` into row ``y`` of the tile."""
    kind, key_kind = dtype.type, key_dtype(dtype).type

    def write_keys(at: int, y: int, source: int) -> int:
        no_unrolling()
        job = job_at(at)
        columns, channels, bias = job.columns, job.channels, job.bias
        pitch, start = job.width * channels, job.column * channels + job.channel
        row = job.image * job.out_rows + job.row + y
        out, keys = pointer(pointer_at(job.out, kind), row * pitch + start), pointer_at(source, at)
        x = 0
        while channels == 1 and x + 8 <= columns:
            store(out, x, from_key(cast(load(keys, x, 8) - bias, key_kind), out))
            x += 8
        while x < columns:
            out[x * channels] = from_key(cast(keys[x] - bias, key_kind), out)
            x += 1
        if job.partial:
            row = job.image * job.height + job.top + job.row + y
            pixels = pointer(pointer_at(job.images, kind), row * pitch + start)
            targets = pointer(pointer_at(job.targets, np.int32), y * columns)
            nan = from_key(cast(job.greatest, key_kind), out)
            for x in range(columns):
                if targets[x] == VOID:
                    out[x * channels] = nan if is_float(out) else pixels[x * channels]
        return 0

    return write_keys
