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
from gpufilt.lang.graph import pack_parameters
from gpufilt.lang.sums import SumProgram, trace_sums

# As in sums.cuh.
_THREADS = 256
_PITCH = 128

_TILE_ROWS = 32
_NARROWEST_TILE = 64
_MASK_PART_SAMPLES = 24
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

    @property
    def own_rows(self) -> int:
        return 8 if self.state_bytes <= 8 else 4 if self.state_bytes <= 16 else 2

    @property
    def shared_rows(self) -> int:
        """How many rows of a tile fit in shared memory."""
        return SHARED_BYTES // (_PITCH * self.state_bytes)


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
        _in_two_passes(job, compiled.own_rows)


def _in_tiles(job: _Job) -> bool:
    """Run both passes in shared memory, if a tile fits there."""
    _, rows, columns, channels = job.out.shape
    width = _PITCH - 2 * _whole_quads(job.columns // 2 * channels)
    step = _THREADS // _PITCH * job.program.own_rows
    tile_rows = min((job.program.shared_rows - job.rows + 1) // 2, _TILE_ROWS) // step * step
    if tile_rows < step or width < _NARROWEST_TILE:
        return False
    blocks = -(-rows // tile_rows) * -(-columns * channels // width)
    shared = (2 * tile_rows + job.rows - 1) * _PITCH * job.program.state_bytes
    _launch("sum_tiles", job, blocks, (tile_rows, 0, width), shared)
    return True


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
        _launch("sum_down", band, blocks, (run, 0, 0), 0, between)
        blocks, part = height * -(-width // _THREADS), _THREADS // channels
        _launch("sum_across", band, blocks, (0, part, 0), 4 * _THREADS * state_bytes, between)


def _in_parts(job: _Job) -> None:
    _, rows, columns, channels = job.out.shape
    tile_rows = _THREADS // _PITCH * job.program.own_rows
    part_rows = min(job.rows, job.program.shared_rows - tile_rows + 1)
    part_columns = min(job.columns, _MASK_PART_SAMPLES // channels + 1)
    width = _PITCH - _whole_quads((part_columns - 1) * channels + 3)
    blocks = -(-rows // tile_rows) * -(-columns * channels // width)
    shared = (tile_rows + part_rows - 1) * _PITCH * job.program.state_bytes
    _launch("sum_mask", job, blocks, (part_rows, part_columns, width), shared)


def _whole_quads(samples: int) -> int:
    return -(-samples // 4) * 4


def _launch(
    name: str, job: _Job, blocks: int, part: tuple[int, ...], shared: int, between: Array = None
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
