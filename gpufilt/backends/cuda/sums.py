"""Window sums on the GPU."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.cuda import emitter
from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, integers, planes
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, empty, upload
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.slabs import slabs
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Window
from gpufilt.programs.graph import pack_parameters
from gpufilt.programs.sums import SumProgram, trace_sums

# As in sums.cu.
_THREADS = 256
_TILE_WIDTH = 64
_MASK_TILE_ROWS = 32
_WEIGHTED_RUN = 8

_LONGEST_TILED_BOX = 15  # a tile merges a side's length for each output
_LONGEST_BOX_RUN = 256  # longer runs would leave too few threads

_weights: DeviceCache[Array] = DeviceCache(64, 8 << 20)


class _Compiled(NamedTuple):
    summer: str
    source: str
    dtype: DType
    terms: int
    parameters: DType

    @property
    def state_bytes(self) -> int:
        return self.terms * self.dtype.itemsize


class _Job(NamedTuple):
    program: _Compiled
    images: Array
    out: Array
    rows: int
    columns: int
    border: Border
    parameters: Sequence[float]
    top: int
    weights: Array = None
    statistics: Array = None


def box_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    window: Window,
    border: Border,
    parameters: Sequence[float] = (),
    top: int = 0,
    statistics: Array = None,
) -> None:
    kinds = 0 if statistics is None else statistics.shape[2]
    compiled = _compile(program, images.dtype, out.dtype, kinds)
    job = _Job(compiled, images, out, *window[:2], border, parameters, top, None, statistics)
    if max(window[:2]) > _LONGEST_TILED_BOX or not _in_tiles(job):
        _in_two_passes(job, min(window.rows, _LONGEST_BOX_RUN))


def weighted_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    weights: Weights,
    border: Border,
    parameters: Sequence[float] = (),
    top: int = 0,
) -> None:
    def by_columns() -> Array:
        values = np.concatenate([mask.T.reshape(-1) for mask in weights.passes])
        return upload(images, values.astype(program.dtype))

    values = _weights.get(images, (weights, program.dtype), by_columns)
    compiled = _compile(program, images.dtype, out.dtype, 0)
    job = _Job(compiled, images, out, *weights[:2], border, parameters, top, values)
    if not weights.separable:
        _in_parts(job)
    elif not _in_tiles(job):
        _in_two_passes(job, _WEIGHTED_RUN)


def _in_tiles(job: _Job) -> bool:
    """Run both passes in shared memory, if a tile fits there."""
    _, rows, columns, channels = job.out.shape
    pitch = _TILE_WIDTH + 2 * _whole_quads(job.columns // 2 * channels)
    for tile_rows in (32, 16, 8):
        shared = (2 * tile_rows + job.rows - 1) * pitch * job.program.state_bytes
        if shared <= SHARED_BYTES:
            blocks = -(-rows // tile_rows) * -(-columns * channels // _TILE_WIDTH)
            _launch("sum_tiles", job, blocks, (tile_rows, 0), shared)
            return True
    return False


def _in_two_passes(job: _Job, run: int) -> None:
    program, channels = job.program, job.out.shape[3]
    width = job.out.shape[2] * channels
    state_bytes = program.state_bytes
    for images, rows in slabs(job.out, -(-state_bytes * (width + 1) // width)):
        band = job._replace(
            images=job.images[images],
            out=job.out[images, rows],
            top=job.top + rows.start,
            statistics=None if job.statistics is None else job.statistics[images],
        )
        count, height = band.out.shape[:2]
        between = empty(job.out, (count, height, width + 1, program.terms), program.dtype)
        blocks = -(-height // run) * -(-(width + 1) // _THREADS)
        _launch("sum_down", band, blocks, (run, 0), 0, between)
        blocks, part = height * -(-width // _THREADS), _THREADS // channels
        _launch("sum_across", band, blocks, (0, part), 4 * _THREADS * state_bytes, between)


def _in_parts(job: _Job) -> None:
    _, rows, columns, channels = job.out.shape
    part_rows, part_columns = job.rows, job.columns
    while True:
        pitch = _TILE_WIDTH + _whole_quads((part_columns - 1) * channels + 3)
        shared = (_MASK_TILE_ROWS + part_rows - 1) * pitch * job.program.state_bytes
        if shared <= SHARED_BYTES:
            break
        if part_rows > part_columns:
            part_rows = -(-part_rows // 2)
        else:
            part_columns = -(-part_columns // 2)
    blocks = -(-rows // _MASK_TILE_ROWS) * -(-columns * channels // _TILE_WIDTH)
    _launch("sum_mask", job, blocks, (part_rows, part_columns), shared)


def _whole_quads(samples: int) -> int:
    return -(-samples // 4) * 4


def _launch(
    name: str, job: _Job, blocks: int, part: tuple[int, int], shared: int, between: Array = None
) -> None:
    program, weighted = job.program, "false" if job.weights is None else "true"
    Kernel("sums.cu", f"{name}<{program.summer}, {weighted}>", program.source).launch(
        blocks,
        len(job.out),
        _THREADS,
        job.images,
        job.out,
        between,
        job.weights,
        job.statistics,
        planes(job.images, job.border, job.out, job.top),
        integers(job.rows, job.columns, *part),
        staged_value(job.border.cval, job.images.dtype, program.dtype),
        pack_parameters(program.parameters, job.parameters[: len(program.parameters.names or ())]),
        shared=shared,
    )


@functools.lru_cache(maxsize=512)
def _compile(program: SumProgram, source: DType, result: DType, statistics: int) -> _Compiled:
    traced, term = trace_sums(program, source, result, statistics), c_type(program.dtype)
    inputs = {
        "lift": [term],
        "merge": [term] * (2 * traced.terms),
        "finish": [term] * traced.terms + [c_type(source)] + ["f64"] * statistics,
    }
    functions = [
        emitter.function(name, graph, ", ".join(f"{k} input{i}" for i, k in enumerate(kinds)))
        for (name, kinds), graph in zip(inputs.items(), traced, strict=False)
    ]
    numbers = [f"Numbers<{', '.join(map(str, range(n)))}>" for n in (traced.terms, statistics)]
    arguments = ", ".join([term, c_type(source), c_type(result), *numbers])
    return _Compiled(
        f"Summer<Program, {arguments}>",
        emitter.program_struct(traced.finish, {}, *functions),
        program.dtype,
        traced.terms,
        traced.finish.parameter_layout(),
    )
