"""Weighted sums on the GPU."""

from collections.abc import Sequence

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.cuda.programs.walk import walk
from gpufilt.backends.cuda.programs.windows import run_window
from gpufilt.backends.cuda.sums.passes import Job, compile_sums, in_parts, in_tiles, in_two_passes
from gpufilt.backends.cuda.sums.unrolled import weighted_program
from gpufilt.core.arrays import Array, upload
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.weights import Weights
from gpufilt.lang.sums import SumProgram

_weights: DeviceCache[Array] = DeviceCache(64, 8 << 20)


def weighted_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    weights: Weights,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
) -> None:
    def by_columns() -> Array:
        values = np.concatenate([mask.T.reshape(-1) for mask in weights.passes])
        return upload(images, values.astype(program.dtype))

    if found := weighted_program(program, weights, images.dtype, out.dtype, border, parameters):
        # A separable mask is summed in another order there, so all sizes of image must go one way.
        if weights.separable:
            run_window([images], [out], found[0], border, found[1], region)
            return
        if walk(images, out, found[0], border, found[1], region):
            return
    values = _weights.get(images, (weights, program.dtype), by_columns)
    compiled = compile_sums(program, images.dtype, out.dtype, 0)
    rows, columns = weights.shape
    job = Job(compiled, images, out, rows, columns, border, parameters, region, values)
    if not weights.separable:
        in_parts(job)
    elif not in_tiles(job):
        in_two_passes(job, compiled.own_rows)
