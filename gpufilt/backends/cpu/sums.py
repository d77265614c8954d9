"""Window sums on the CPU."""

import functools
from collections.abc import Sequence

from gpufilt.backends.cpu.box_sums import plan_box
from gpufilt.backends.cpu.weighing import list_taps
from gpufilt.backends.cpu.weighted_sums import plan_weighted
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Window
from gpufilt.lang.sums import SumProgram

_MOST_CACHED_BYTES = 1 << 16
_cached_taps = functools.lru_cache(maxsize=64)(list_taps)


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
    columns, channels = images.shape[2:]
    kinds = 0 if statistics is None else statistics.shape[2]
    extent = window, columns * channels, channels, border.mode == "shrink"
    plan = plan_box(program, images.dtype, out.dtype, kinds, *extent)
    plan.run(images, out, border, parameters, top, statistics=statistics)


def weighted_sums(
    images: Array,
    out: Array,
    program: SumProgram,
    weights: Weights,
    border: Border,
    parameters: Sequence[float] = (),
    top: int = 0,
) -> None:
    columns, channels = images.shape[2:]
    shape = (weights.rows, weights.columns, weights.separable)
    plan = plan_weighted(program, images.dtype, out.dtype, shape, columns * channels, channels)
    listed = _cached_taps if len(weights.packed) <= _MOST_CACHED_BYTES else list_taps
    taps = listed(weights, program.dtype, channels)
    plan.run(images, out, border, parameters, top, taps)
