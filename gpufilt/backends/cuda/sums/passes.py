"""The three ways in which the GPU sums windows: in tiles, in two passes, and in parts."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from gpufilt.backends.cuda.launching import SHARED_BYTES, Kernel, integers, planes
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, empty
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, staged_value
from gpufilt.core.regions import Region
from gpufilt.core.tiling import bands
from gpufilt.lang.sums import SumProgram, trace_sums

# As in sums.cuh.
_THREADS = 256
_PITCH = 128

_TILE_ROWS = 32
_NARROWEST_TILE = 64
_MASK_PART_SAMPLES = 24


class _Compiled(NamedTuple):
    summer: str
    """Its type, with a field for that of the epilogue."""
    source: str
    dtype: DType
    terms: int
    parameters: tuple[str, ...]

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


class Job(NamedTuple):
    program: _Compiled
    images: Array
    out: Array
    rows: int
    columns: int
    border: Border
    parameters: Sequence[float]
    region: Region
    weights: Array = None
    statistics: Array = None


def in_tiles(job: Job) -> bool:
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


def in_two_passes(job: Job, run: int) -> None:
    program, channels = job.program, job.out.shape[3]
    width = job.out.shape[2] * channels
    state_bytes = program.state_bytes
    for images, rows in bands(
        job.images[:, : job.out.shape[1]], -(-state_bytes * (width + 1) // width)
    ):
        band = job._replace(
            images=job.images[images],
            out=job.out[images, rows],
            region=job.region.part(images, rows),
            statistics=None if job.statistics is None else job.statistics[images],
        )
        count, height = band.out.shape[:2]
        between = empty(job.images, (count, height, width + 1, program.terms), program.dtype)
        phase = band.region.first % run if job.weights is None else 0
        blocks = -(-(phase + height) // run) * -(-(width + 1) // _THREADS)
        _launch("sum_down", band, blocks, (run, phase, 0), 0, between)
        blocks, part = height * -(-width // _THREADS), _THREADS // channels
        _launch("sum_across", band, blocks, (0, part, 0), 4 * _THREADS * state_bytes, between)


def in_parts(job: Job) -> None:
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
    name: str, job: Job, blocks: int, part: tuple[int, ...], shared: int, between: Array = None
) -> None:
    program, weighted = job.program, "false" if job.weights is None else "true"
    epilogue = epilogue_of(job.out)
    summer = program.summer.format(epilogue.name)
    Kernel("sums.cu", f"{name}<{summer}, {weighted}>", program.source + epilogue.source).launch(
        blocks,
        len(job.out),
        _THREADS,
        job.images,
        epilogue.out,
        between,
        job.weights,
        job.statistics,
        planes(job.images, job.border, job.out, job.region),
        integers(job.rows, job.columns, *part),
        staged_value(job.border.cval, job.images.dtype, program.dtype),
        emitter.pack(program.parameters, job.parameters),
        epilogue.argument,
        shared=shared,
    )


@functools.lru_cache(maxsize=512)
def compile_sums(program: SumProgram, source: DType, result: DType, statistics: int) -> _Compiled:
    traced, term = trace_sums(program, source, result, statistics), c_type(program.dtype)
    inputs = {
        "lift": [term],
        "merge": [term] * (2 * traced.terms),
        "finish": [term] * traced.terms + [c_type(source)] + ["f64"] * statistics,
    }
    functions = [
        emitter.function(name, graph, ", ".join(f"{k} input{i}" for i, k in enumerate(kinds)))
        for (name, kinds), graph in zip(inputs.items(), traced, strict=True)
    ]
    numbers = [f"Numbers<{', '.join(map(str, range(n)))}>" for n in (traced.terms, statistics)]
    arguments = ", ".join([term, c_type(source), c_type(result), "{}", *numbers])
    return _Compiled(
        f"Summer<Program, {arguments}>",
        emitter.program_struct(traced.finish.parameters, {}, *functions),
        program.dtype,
        traced.terms,
        traced.finish.parameters,
    )
