"""Box sums on the GPU."""

from collections.abc import Sequence

from gpufilt.backends.cuda.programs.walk import walk
from gpufilt.backends.cuda.sums.passes import Job, compile_sums, in_tiles, in_two_passes
from gpufilt.backends.cuda.sums.unrolled import box_program
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.regions import WHOLE, Region
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram

_LONGEST_TILED_BOX = 15  # a tile merges a side's length for each output
_LONGEST_BOX_RUN = 256  # longer runs would leave too few threads


def box_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    window: Window,
    border: Border,
    parameters: Sequence[float] = (),
    region: Region = WHOLE,
    statistics: Array = None,
) -> None:
    unrolled = box_program(program, window, images.dtype, out.dtype, border)
    if unrolled and statistics is None and walk(images, out, unrolled, border, parameters, region):
        return
    kinds = 0 if statistics is None else statistics.shape[2]
    compiled = compile_sums(program, images.dtype, out.dtype, kinds)
    rows, columns = window.shape
    job = Job(compiled, images, out, rows, columns, border, parameters, region, None, statistics)
    if max(window.shape) > _LONGEST_TILED_BOX or not in_tiles(job):
        in_two_passes(job, min(window.shape[0], _LONGEST_BOX_RUN))
