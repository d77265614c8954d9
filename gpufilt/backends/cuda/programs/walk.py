"""The host's side of kernels/walk.cu."""

import math
from collections.abc import Sequence
from typing import Any

from gpufilt.backends.cuda.launching import Kernel, compute_capability, integers, volumes
from gpufilt.backends.cuda.programs import emitter
from gpufilt.backends.cuda.programs.epilogues import epilogue_of
from gpufilt.backends.cuda.programs.walk_plans import SHORTEST_RUN, Plan, choices_for, shortest_run
from gpufilt.backends.cuda.sources import c_type
from gpufilt.core.arrays import Array, misalignment
from gpufilt.core.borders import Border
from gpufilt.core.dtypes import DType, limits, staged_value
from gpufilt.core.forcing import chosen
from gpufilt.core.regions import Region
from gpufilt.lang.window import WindowProgram

_THREADS = 64  # as in walk.cu

_LEAST_SAMPLES = 1 << 18  # fewer would occupy too few threads
_LEAST_WIDTH = 64
_THREADS_WANTED = 16384
_LONGEST_RUN = 128


def holds_fill(dtype: DType, border: Border) -> bool:
    """Whether what lies outside is a value of the images' own type."""
    if dtype.kind == "f":
        return not abs(float(staged_value(border.cval, dtype, dtype)) - border.cval) > 0
    return limits(dtype)[0] <= border.cval <= limits(dtype)[1] and border.cval % 1 == 0


def walk(
    images: Array,
    out: Array,
    program: WindowProgram,
    border: Border,
    parameters: Sequence[Any],
    region: Region,
) -> bool:
    """Run a program of one input and one output, if this schedule suits it; say whether it did."""
    *_, rows, columns, channels = out.shape
    width, epilogue = columns * channels, epilogue_of(out)
    suits = out.size >= _LEAST_SAMPLES and width >= _LEAST_WIDTH and rows >= SHORTEST_RUN
    if chosen("windows", "walk" if suits else "tile") != "walk":
        return False
    if images.shape[-2:] != out.shape[-2:] or not holds_fill(images.dtype, border):
        return False
    types = images.dtype, out.dtype, epilogue.out.dtype
    capability, has_epilogue = compute_capability(images), bool(epilogue.source)
    for plan, source, blocks in choices_for(program, *types, channels, has_epilogue, capability):
        samples = plan.strip.samples
        is_aligned = width % samples == 0 and not any(
            misalignment(array) % math.gcd(samples * array.itemsize, 16)
            for array in (images, epilogue.out)
        )
        kinds = f"{c_type(images.dtype)}, {c_type(out.dtype)}, {epilogue.name}"
        name = f"walk_strips<Program, {kinds}, {str(is_aligned).lower()}, {blocks}>"
        kernel = Kernel("walk.cu", name, source() + epilogue.source)
        if width < samples or kernel.spills(capability):
            continue
        threads, strips = _strips(plan, out.size // (rows * width), rows, width, is_aligned)
        kernel.launch(
            -(-threads // _THREADS),
            1,
            _THREADS,
            images,
            epilogue.out,
            epilogue.argument,
            volumes(images, border, out, region),
            strips,
            staged_value(border.cval, images.dtype, images.dtype),
            emitter.pack(plan.carrying.graph.parameters, parameters),
        )
        return True
    return False


def _strips(plan: Plan, planes: int, rows: int, width: int, is_aligned: bool) -> tuple[int, Any]:
    """How many threads there are, and the ``Strips`` argument."""
    samples, per_word = plan.strip.samples, 4 // plan.strip.source.itemsize
    spare = 0 if is_aligned or per_word == 1 else per_word
    count, first_inner = -(-width // samples), -(-(plan.lead + spare) // samples)
    last_inner = (width + plan.lead - plan.words * per_word - spare) // samples
    inner = max(last_inner - first_inner + 1, 0)
    run = max(min(planes * rows * count // _THREADS_WANTED, _LONGEST_RUN), shortest_run(plan))
    run = -(-rows // (-(-rows // run) * plan.rows)) * plan.rows
    bands = planes * -(-rows // run)
    first_edge = -(-bands * inner // 32) * 32
    threads = first_edge + bands * (count - inner)
    shape = run, -(-rows // run), first_inner, inner, count - inner
    return threads, integers(*shape, bands * inner, first_edge, threads)
