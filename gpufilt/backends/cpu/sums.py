"""Window sums on the CPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufilt.backends.caches import DeviceCache
from gpufilt.backends.cpu.box_sums import plan_box
from gpufilt.backends.cpu.sum_tiles import run_plan
from gpufilt.backends.cpu.weighted_sums import list_taps, plan_weighted
from gpufilt.core.arrays import Array
from gpufilt.core.borders import Border
from gpufilt.core.weights import Weights
from gpufilt.core.windows import Window
from gpufilt.programs.sums import SumProgram

_taps: DeviceCache[np.ndarray[Any, Any]] = DeviceCache(64, 8 << 20)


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
    plan = plan_box(program, images.dtype, out.dtype, kinds, window, columns * channels, channels)
    run_plan(plan, images, out, border, parameters, top, statistics=statistics)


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
    recipe = (weights, program.dtype, channels)
    taps = _taps.get(images, recipe, lambda: list_taps(*recipe))
    run_plan(plan, images, out, border, parameters, top, taps)
